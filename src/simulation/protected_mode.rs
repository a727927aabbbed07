//! Protected mode, with made-up endpoints and no socket.

use crate::engine::{Endpoint, Engine, connections};
use crate::simulation::{FakeDisk, config};

fn is_denied(engine: &mut Engine, is_local: bool) -> bool {
    let client = connections::open(engine, Endpoint { is_local, ..Endpoint::default() }, true);
    let mut was_told = false;
    let stays_open = connections::flush(engine, client, |greeting| {
        let size = greeting.size();
        was_told = greeting.into_iter().any(|piece| piece.bytes().starts_with(b"-DENIED"));
        size
    });
    assert_eq!(was_told, !stays_open);
    was_told
}

#[test]
fn protected_mode_refuses_remote_clients_while_the_default_user_has_no_password() {
    let engine =
        &mut super::Machine::start(config(), &FakeDisk::new(&config().dir, 1), 1).unwrap().engine;
    for (rule, is_protected) in
        [("on", true), (">secret", false), ("resetpass", false), ("nopass", true)]
    {
        let rules = crate::resp::Request::new(&[rule]);
        engine.acl.set_user(b"default", rules.args(), &engine.config, &engine.table).unwrap();
        assert_eq!(is_denied(engine, false), is_protected, "after {rule}");
        assert!(!is_denied(engine, true));
    }
    engine.config.protected_mode = false;
    assert!(!is_denied(engine, false));
}
