//! Requests and replies on the wire: RESP2, RESP3, inline commands and malformed input.
