//! The virtual machine for scenarios that need a whole kernel to themselves.

/// Whether this process runs in the VM.
pub fn inside() -> bool {
    std::path::Path::new("/.reserv-vm").exists()
}
