//! Requests to the metrics port.

use super::{Client, Port};

/// The whole response.
pub fn get(port: &Port, path: &str) -> String {
    let mut client = Client::connect(port.number());
    client.send_raw(format!("GET {path} HTTP/1.1\r\n\r\n"));
    String::from_utf8(client.receive_until_closed()).unwrap()
}

#[track_caller]
pub fn assert_health(port: &Port, status: &str, body: &str) {
    let response = get(port, "/health");
    assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
    assert!(response.ends_with(&format!("\r\n\r\n{body}\n")), "{response}");
}
