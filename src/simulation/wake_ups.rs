//! Blocked clients that are woken by the end of a pause, and not by a request.

use super::{FakeDisk, Machine, config};

#[test]
fn a_client_that_blocks_as_a_pause_ends_gets_what_a_woken_client_pushes() {
    let machine = &mut Machine::start(config(), &FakeDisk::new(&config().dir, 1), 1).unwrap();
    let [mover, taker, operator] = [(); 3].map(|()| machine.connect());
    machine.settle();
    machine.call(mover, b"BLMOVE from to LEFT LEFT 0\r\n");
    machine.call(operator, b"MULTI\r\nRPUSH from x\r\nCLIENT PAUSE 10000 WRITE\r\nEXEC\r\n");
    machine.executor().clients.pause.lift();
    assert_eq!(machine.call(taker, b"BLPOP to 0\r\n"), b"*2\r\n$2\r\nto\r\n$1\r\nx\r\n");
}
