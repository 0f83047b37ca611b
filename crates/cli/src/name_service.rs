//! Looking names up from a static binary.
//!
//! glibc loads the modules that `nsswitch.conf` names, such as `systemd` or `mdns4`. Each brings the host's own glibc
//! into the process, and a static binary crashes if that is of another version.

#![allow(unsafe_code)]

/// Has a static glibc use only `/etc/hosts`, DNS and `/etc/passwd`. Call it before any thread starts.
pub fn keep_to_built_in_modules() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if cfg!(target_feature = "crt-static") {
        use std::ffi::{c_char, c_int};

        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
            // SAFETY: this is the signature in <nss.h>, both strings live for ever, and no lookup is under way.
            unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
        }
    }
}
