//! `DEBUG PROTOCOL`: a reply of each type, with the values that clients' test suites expect.

use crate::commands::prelude::*;

const NO_PUSHES: Error = Error::fixed("ERR RESP2 is not supported by this command");
const UNKNOWN_TYPE: Error = Error::fixed(
    "ERR Wrong protocol type name. Please use one of the following: \
     string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
);

pub fn reply(reply: &mut Reply, kind: &str) -> Outcome {
    match kind {
        "STRING" => reply.bulk("Hello World"),
        "INTEGER" => reply.integer(12345),
        "DOUBLE" => reply.double(3141.0 / 1000.0),
        "BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        "NULL" => reply.nil(),
        "TRUE" | "FALSE" => reply.boolean(kind == "TRUE"),
        "VERBATIM" => reply.text("This is a verbatim\nstring"),
        "ARRAY" | "SET" => {
            if kind == "SET" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        "MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        "ATTRIB" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "PUSH" => {
            refuse_if(!reply.is_resp3(), NO_PUSHES)?;
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
        }
        _ => return Err(UNKNOWN_TYPE),
    }
    Ok(())
}
