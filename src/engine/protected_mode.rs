//! Protected mode, with made-up endpoints and no socket.

use std::sync::Arc;

use crate::clock::Clock;
use crate::engine::simulation::{FakeDisk, config};
use crate::engine::{Endpoint, Engine, Environment, Threads, connections};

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
    let environment = Environment {
        clock: Clock::system(),
        random: fastrand::Rng::with_seed(1),
        disk: Arc::new(FakeDisk::new(&config().dir, 1)),
        runtime: Box::new(Threads::start().unwrap()),
        wake: Arc::new(|| {}),
    };
    let engine = &mut Engine::new(config(), environment).unwrap();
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
