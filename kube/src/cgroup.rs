//! Where the kubelet puts a pod's cgroup.

use crate::pod::Qos;

/// The paths under the systemd driver and under the cgroupfs driver. `root` is the kubelet's `cgroupRoot`.
pub fn candidates(root: &str, qos: Qos, uid: &str) -> [String; 2] {
    let pod = format!("pod{uid}");
    let mut names: Vec<&str> = root.split('/').filter(|name| !name.is_empty()).collect();
    names.push("kubepods");
    match qos {
        Qos::Guaranteed => {}
        Qos::Burstable => names.push("burstable"),
        Qos::BestEffort => names.push("besteffort"),
    }
    names.push(&pod);
    // A slice's name spells out its ancestors, with dashes between them.
    let escaped: Vec<String> = names.iter().map(|name| name.replace('-', "_")).collect();
    let slices = (1..=names.len()).map(|depth| format!("/{}.slice", escaped[..depth].join("-")));
    [slices.collect(), format!("/{}", names.join("/"))]
}

#[test]
fn the_paths_follow_the_driver_the_class_and_the_root() {
    assert_eq!(
        candidates("/", Qos::Guaranteed, "a-b"),
        ["/kubepods.slice/kubepods-poda_b.slice", "/kubepods/poda-b"]
    );
    assert_eq!(
        candidates("/k", Qos::Burstable, "a"),
        [
            "/k.slice/k-kubepods.slice/k-kubepods-burstable.slice/k-kubepods-burstable-poda.slice",
            "/k/kubepods/burstable/poda"
        ]
    );
}
