use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Writes `authority.pem`, and a certificate and key for each of `names` that is also good for 127.0.0.1.
pub fn issue(folder: &Path, authority: &str, names: &[&str]) {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, authority);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    fs::write(folder.join(format!("{authority}.pem")), issuer.pem()).unwrap();
    for &name in names {
        let (key, parameters) =
            (KeyPair::generate().unwrap(), CertificateParams::new([name.into(), "127.0.0.1".into()]));
        fs::write(folder.join(format!("{name}.pem")), parameters.unwrap().signed_by(&key, &issuer).unwrap().pem())
            .unwrap();
        fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}
