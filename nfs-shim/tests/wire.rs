//! Properties of the parsers that face the network.

use proptest::collection::vec;
use proptest::{prelude::*, test_runner::RngSeed};
use reserv_client::nfs::procedure::{READ, RENAME};
use reserv_client::nfs::rpc::{LAST_FRAGMENT, Program, User, call_header};
use reserv_client::nfs::xdr::Writer;
use reserv_nfs::wire::{Call, Deframer, HEAD, Handle, MAX_RECORD, Operation, Unframed, Unusable, exercise};

/// `content` as fragments of these lengths, and a last one with the rest.
fn fragmented(mut content: &[u8], lengths: &[usize]) -> Vec<u8> {
    let mut wire = Writer::new();
    for &length in lengths {
        let fragment = content.split_off(..length.min(content.len())).unwrap();
        wire = wire.word(fragment.len() as u32).bytes(fragment);
    }
    wire.word(LAST_FRAGMENT | content.len() as u32).bytes(content).0
}

fn users() -> impl Strategy<Value = User> {
    (any::<u32>(), any::<u32>(), vec(any::<u32>(), 0..=16)).prop_map(|(uid, gid, groups)| User {
        uid,
        gid,
        groups,
    })
}

/// Handles that begin as those of the two known servers do.
fn handles() -> impl Strategy<Value = Vec<u8>> {
    let starts = prop_oneof![
        (0..9u8).prop_map(|form| vec![1, 0, form]),
        (0..60u8).prop_map(|length| vec![0x43, 0, 0, 1, length])
    ];
    (starts, vec(any::<u8>(), 0..=59)).prop_map(|(start, rest)| [start, rest].concat())
}

fn calls() -> impl Strategy<Value = Vec<u8>> {
    let programs = prop::sample::select(vec![
        Program::NFS,
        Program::MOUNT,
        Program::ACL,
        Program::LOCK,
        Program::REQUIREMENT,
    ]);
    (programs, 0..24u32, users(), handles(), vec(any::<u8>(), 0..40)).prop_map(
        |(program, procedure, user, handle, rest)| {
            call_header(7, program, procedure, Some(&user)).opaque(&handle).bytes(&rest).0
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_record_ends_in_the_same_place_however_it_is_cut(
        content in vec(any::<u8>(), 0..3000),
        lengths in vec(0..900usize, 0..8),
        step in 1..500usize,
    ) {
        let record = fragmented(&content, &lengths);
        let stream = [&record[..], b"the next record"].concat();
        let mut deframer = Deframer::default();
        let used: usize = stream.chunks(step).map(|piece| deframer.feed(piece).unwrap()).sum();
        prop_assert!(deframer.is_complete());
        prop_assert_eq!((used, deframer.size_bound()), (record.len(), record.len()));
        prop_assert_eq!(deframer.head(), &content[..content.len().min(HEAD)]);
    }

    #[test]
    fn an_oversized_record_is_refused_at_its_mark(length in MAX_RECORD as u32 - 3..LAST_FRAGMENT, last: bool) {
        let mark = length | if last { LAST_FRAGMENT } else { 0 };
        prop_assert_eq!(Deframer::default().feed(&mark.to_be_bytes()), Err(Unframed::Oversized));
    }

    #[test]
    fn a_read_is_parsed_as_written_and_no_part_of_one_passes(user in users(), handle in handles(), offset: u64, count: u32) {
        let bytes = call_header(7, Program::NFS, READ, Some(&user)).opaque(&handle).hyper(offset).word(count).0;
        let call = Call::parse(&bytes).unwrap();
        prop_assert_eq!(call.operation, Operation::Read { offset, count, at: bytes.len() - 4 });
        prop_assert_eq!((call.identity.unwrap().user, call.handles), (user, vec![handle]));
        for end in 0..bytes.len() {
            prop_assert_eq!(Call::parse(&bytes[..end]), Err(Unusable::Malformed));
        }
    }

    #[test]
    fn both_handles_of_a_rename_are_found(user in users(), from in handles(), to in handles(), name in vec(any::<u8>(), 0..=1024)) {
        let bytes = call_header(7, Program::NFS, RENAME, Some(&user)).opaque(&from).opaque(&name).opaque(&to).opaque(&name).0;
        prop_assert_eq!(Call::parse(&bytes[..bytes.len().min(HEAD)]).unwrap().handles, vec![from, to]);
    }

    #[test]
    fn damaged_streams_break_no_parser(
        records in vec((calls(), vec(0..40usize, 0..6)), 1..4),
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..3),
        step in 1..100usize,
    ) {
        let mut stream: Vec<u8> = records.iter().flat_map(|(call, lengths)| fragmented(call, lengths)).collect();
        damage.iter().for_each(|(place, byte)| *place.get_mut(&mut stream) = *byte);
        exercise(&stream, step);
    }
}

#[test]
fn empty_fragments_cannot_go_on_for_ever() {
    assert_eq!(Deframer::default().feed(&[0; 8192]), Err(Unframed::Endless));
}

#[test]
fn credentials_with_trailing_bytes_are_malformed() {
    let identity = Writer::new().words(&[0, 0, 1000, 1000, 0]).words(&[0, 0]);
    let call = Writer::new().words(&[7, 0, 2, 100_003, 3, 0, 1]).opaque(&identity.0).words(&[0, 0]);
    assert_eq!(Call::parse(&call.0), Err(Unusable::Malformed));
}

#[test]
fn kernel_handles_of_different_forms_are_different_exports() {
    let handle = |form, kind, file: &[u8]| [&[1, 0, form, kind, 9, 9, 9, 9, 9, 9, 9, 9], file].concat();
    assert!(Handle::same_export(&handle(4, 0, b""), &handle(4, 1, b"12345678")));
    assert!(!Handle::same_export(&handle(4, 0, b""), &handle(5, 1, b"12345678")));
    assert!(!Handle::same_export(b"", b""));
}
