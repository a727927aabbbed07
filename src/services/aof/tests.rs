use super::*;
use crate::persist::AofWriter;
use crate::simulation::{Parts, config};

#[test]
fn turning_the_aof_on_releases_nothing_until_its_base_is_committed() {
    let (parts, on, effects) = (Parts::default(), config(), &mut Effects::default());
    let (disk, wake) = (parts.locks.disk().clone(), parts.workers.wake.clone());
    let random = fastrand::Rng::with_seed(1);
    let (mut writer, handle) = AofWriter::new(&on, disk, parts.locks.clone(), random, wake);
    let mut aof = Aof::new(parts.clock.clone(), parts.locks.clone(), &parts.workers);
    aof.attach(handle, Box::new(|| {}), false, effects);
    aof.configure(&Config { appendonly: false, ..config() }, &on, false, effects);
    assert_eq!(aof.state, State::Requested);

    aof.apply_appendonly(true, effects);
    aof.append(effects.seal(), on.appendfsync);
    aof.start_rewrite(Snapshot::default(), &on, effects);
    let mut step = || {
        writer.step(Micros(0));
        aof.take_progress(on.appendfsync, effects);
        (aof.state.clone(), effects.unsynced.released())
    };
    assert_eq!(step(), (State::Starting, Batch(0)));
    parts.run_job(0);
    assert_eq!([step(), step()], [(State::Starting, Batch(0)), (State::Complete, Batch(1))]);
}
