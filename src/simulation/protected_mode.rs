//! Protected mode, with made-up endpoints and no socket.

use super::{FakeDisk, Machine, config};
use crate::client_id::Endpoint;

fn is_denied(machine: &mut Machine, is_local: bool) -> bool {
    let client = machine.executor().connect(Endpoint { is_local, ..Endpoint::default() }, true);
    let was_told = machine.receive(client).starts_with(b"-DENIED");
    let stays_open = machine.executor().flush(client, |_, _| 0);
    assert_eq!(was_told, !stays_open);
    was_told
}

#[test]
fn protected_mode_refuses_remote_clients_while_the_default_user_has_no_password() {
    let machine = &mut Machine::start(config(), &FakeDisk::new(&config().dir, 1), 1).unwrap();
    let operator = machine.connect();
    let rules = [("on", true), (">secret", false), ("resetpass", false), ("nopass", true)];
    for (rule, is_protected) in rules {
        machine.call(operator, format!("ACL SETUSER default {rule}\r\n").as_bytes());
        assert_eq!(is_denied(machine, false), is_protected, "after {rule}");
        assert!(!is_denied(machine, true));
    }
    machine.call(operator, b"CONFIG SET protected-mode no\r\n");
    assert!(!is_denied(machine, false));
}
