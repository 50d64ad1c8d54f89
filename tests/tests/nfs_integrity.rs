//! What the shim does with calls that it delays, and with data that the disk refuses.

use std::collections::HashSet;
use std::fs;
use std::io::Write;
use std::time::Duration;

use reserv_client::nfs::procedure::{COMMIT, GETATTR, WRITE};
use reserv_client::nfs::rpc::{self, Program, User};
use reserv_client::nfs::status;
use reserv_client::nfs::xdr::{Reader, Writer};
use reserv_tests::nfs::{ManagedSite, Session};
use reserv_tests::{LoopDisk, eventually, tag};

const MIB: usize = 1 << 20;

/// A site where writes to the file `copy` are paced to 2.5 MB/s, a session, and that file's handle.
fn paced() -> (ManagedSite, Session, Vec<u8>) {
    let site = ManagedSite::new("60");
    site.film("recording", 340_000);
    site.disk.file("copy", 0);
    let mut session = site.session();
    let [reserved, file] = ["recording", "copy"].map(|name| session.open(site.disk.path(), name));
    ManagedSite::begin_pacing(&mut session, [&reserved, &file]);
    (site, session, file)
}

/// Sends 8 MiB of ones, which take 3 s, and returns once the first have been written.
fn begin_backlog(session: &mut Session, file: &[u8]) {
    for block in 0..128 {
        session.send_write(file, block << 16, &[1; 1 << 16]);
    }
    session.caller.receive().unwrap();
}

#[test]
fn every_write_of_a_backlog_is_applied_whole_and_in_bounded_memory() {
    let (site, mut session, file) = paced();
    let mut data = vec![0; 64 * MIB];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let mut unanswered = HashSet::new();
    for (index, part) in data.chunks(MIB).enumerate() {
        unanswered.insert(session.send_write(&file, (index * MIB) as u64, part));
        // By now the shim has no room left.
        if index == 33 {
            tag(&site.disk.path().join("recording"), 100);
        }
    }
    while !unanswered.is_empty() {
        let reply = session.caller.receive().unwrap();
        assert!(unanswered.remove(&Reader::new(&reply).word().unwrap()));
        assert_eq!(rpc::results(&reply).unwrap().word(), Ok(status::OK));
        // The count comes before the stability and the verifier.
        assert_eq!(Reader::new(&reply[reply.len() - 16..]).word(), Ok(MIB as u32));
    }
    session.commit(&file).unwrap();
    assert!(fs::read(site.disk.path().join("copy")).unwrap() == data);
    assert!(site.shim.peak_memory() < 64 << 20);
}

#[test]
fn metadata_and_a_reserved_writer_overtake_the_writes_that_the_shim_holds() {
    let (site, mut session, file) = paced();
    let reserved = session.open(site.disk.path(), "recording");
    begin_backlog(&mut session, &file);
    let mut urgent = HashSet::from([
        session.caller.send(Program::NFS, GETATTR, &Writer::new().opaque(&file)).unwrap(),
        session.send_write(&reserved, 0, &[2; MIB]),
    ]);
    for _ in 0..100 {
        urgent.remove(&Reader::new(&session.caller.receive().unwrap()).word().unwrap());
        if urgent.is_empty() {
            return;
        }
    }
    panic!("a call waited behind 100 WRITEs");
}

#[test]
fn the_writes_of_a_client_that_has_gone_quiet_wait_until_it_returns() {
    let (site, mut session, file) = paced();
    let path = site.disk.path().join("copy");
    begin_backlog(&mut session, &file);
    site.client.sh("ip link set eth0 down");
    std::thread::sleep(Duration::from_millis(1700));
    fs::write(&path, "newer").unwrap();
    std::thread::sleep(Duration::from_secs(1));
    assert!(fs::read(&path).unwrap() == b"newer", "a local program's data was overwritten");

    tag(&site.disk.path().join("recording"), 100);
    site.client.sh("ip link set eth0 up");
    for _ in 1..128 {
        assert_eq!(rpc::results(&session.caller.receive().unwrap()).unwrap().word(), Ok(status::OK));
    }
}

#[test]
fn the_writes_of_a_client_that_has_hung_up_are_dropped() {
    let (site, mut session, file) = paced();
    let path = site.disk.path().join("copy");
    begin_backlog(&mut session, &file);
    // Its answer shows that the shim has read all the WRITEs, so nothing hides the end of the stream.
    let last = session.caller.send(Program::NFS, GETATTR, &Writer::new().opaque(&file)).unwrap();
    while Reader::new(&session.caller.receive().unwrap()).word() != Ok(last) {}
    session.caller.stream.shutdown(std::net::Shutdown::Write).unwrap();
    eventually("the shim closes the connection", || session.caller.receive().is_err());
    assert!(fs::metadata(path).unwrap().len() < 8 * MIB as u64);
}

#[test]
fn a_write_that_is_sent_again_is_not_passed_on_again() {
    let site = ManagedSite::new("60");
    site.disk.file("copy", 0);
    let mut session = site.session();
    let file = session.open(site.disk.path(), "copy");
    let header = rpc::call_header(7, Program::NFS, WRITE, Some(&User::default()));
    let write = header.opaque(&file).hyper(0).words(&[3, 0]).opaque(b"old").record();
    session.caller.stream.write_all(&write).unwrap();
    session.caller.receive().unwrap();
    session.write(&file, 0, b"new").unwrap();
    session.caller.stream.write_all(&write).unwrap();
    // This fails if an answer to the copy comes first.
    session.commit(&file).unwrap();
    assert_eq!(session.read(&file, 0, 9).unwrap(), b"new");
}

#[test]
fn data_that_the_disk_refused_fails_its_commit_even_if_only_the_shim_saw_that() {
    let host = LoopDisk::new(16);
    let mut site = ManagedSite::on(LoopDisk::thin(128, &host), "400M", "60", "1000M");
    site.disk.file("copy", 0);
    let mut session = site.session();
    let file = session.open(site.disk.path(), "copy");
    session.write(&file, 0, &[1; MIB]).and_then(|()| session.commit(&file)).unwrap();
    overfill(&mut session, &file);
    // A backend that opens the file afresh is not told of an error that another has seen.
    site.ganesha.restart();
    assert!(matches!(site.session().commit(&file), Err(status::IO | status::NOSPC)));
}

/// Writes more than a thin disk of 16 MiB can hold, and lets the shim flush it.
fn overfill(session: &mut Session, file: &[u8]) {
    for index in 1..20 {
        session.write(file, index << 20, &[1; MIB]).unwrap();
    }
    std::thread::sleep(Duration::from_secs(1));
}

fn verifier_of(session: &mut Session, procedure: u32, arguments: &Writer) -> Result<Vec<u8>, u32> {
    let mut results = session.call(Program::NFS, procedure, arguments)?;
    Ok(results.split_off(results.len() - 8))
}

#[test]
fn data_that_the_disk_refused_is_not_confirmed_by_any_later_commit() {
    let host = LoopDisk::new(16);
    let mut site = ManagedSite::on(LoopDisk::thin(128, &host), "400M", "60", "1000M");
    site.disk.file("copy", 0);
    let mut session = site.session();
    let file = session.open(site.disk.path(), "copy");
    let write = Writer::new().opaque(&file).hyper(0).words(&[1, 0]).opaque(b"x");
    let commit = Writer::new().opaque(&file).hyper(0).word(0);
    let before = verifier_of(&mut session, WRITE, &write);
    assert_eq!(verifier_of(&mut session, COMMIT, &commit), before);

    overfill(&mut session, &file);
    // Another client takes the error, or its reply is lost.
    assert!(matches!(site.session().commit(&file), Err(status::IO | status::NOSPC)));
    for _ in 0..3 {
        assert_ne!(verifier_of(&mut session, COMMIT, &commit), before);
    }
    site.shim.restart();
    assert_ne!(verifier_of(&mut site.session(), COMMIT, &commit), before);
}
