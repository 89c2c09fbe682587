//! Checks the certificate of a server as curl does.
//!
//! The Web PKI's rules decide first. Two things that they refuse are common on private servers, and
//! count where the user has trusted the certificate or its authority: a trusted certificate that
//! serves as the server's own, and a host name that stands only in the subject's common name.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore};

use super::secrets::Secrets;

/// 2.5.4.3, as DER has it.
const COMMON_NAME: [u8; 3] = [0x55, 0x04, 0x03];

/// Fails unless there is at least one.
pub(crate) fn pem_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err("it holds no PEM certificate"),
    }
}

/// `more` are trusted besides the authorities of `secrets`.
pub(super) fn client_config(
    system: Vec<CertificateDer<'static>>,
    secrets: &Secrets,
    more: &[CertificateDer<'static>],
) -> Result<ClientConfig, Error> {
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let private = [&secrets.authorities[..], more].concat();
    let trusted = [system, private.clone()].concat();
    let verifier = Verifier {
        roots: root_store(&trusted),
        private_roots: root_store(&private),
        trusted,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &secrets.identity {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.signer()?)))
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

fn root_store(certificates: &[CertificateDer<'static>]) -> RootCertStore {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    store
}

#[derive(Debug)]
struct Verifier {
    /// The system's and the user's.
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    private_roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        let check_chain = |roots| {
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )
        };
        let is_trusted_itself = self.trusted.iter().any(|trusted| trusted[..] == own[..]);
        match check_chain(&self.roots) {
            Ok(()) => {}
            Err(error) if !lacks_only_an_issuer(&error) => return Err(error),
            Err(_) if is_trusted_itself => {}
            Err(_) => return Err(CertificateError::UnknownIssuer.into()),
        }
        if let Err(error) = verify_server_name(&parsed, name) {
            let is_private = is_trusted_itself || check_chain(&self.private_roots).is_ok();
            if !(is_private && has_no_alternative_name(&error) && has_common_name(own, name)) {
                return Err(error);
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `webpki` gives either of these only after it has found the certificate's dates in order.
fn lacks_only_an_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
        }
        _ => false,
    }
}

fn has_no_alternative_name(error: &Error) -> bool {
    matches!(
        error,
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
            if presented.is_empty()
    )
}

fn has_common_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else { return false };
    let Some(common_name) = common_name(parsed.subject()) else { return false };
    let wanted = name.to_str();
    match (common_name.strip_prefix(b"*."), wanted.split_once('.')) {
        (Some(domain), Some((_, parent))) if matches!(name, ServerName::DnsName(_)) => {
            parent.contains('.') && domain.eq_ignore_ascii_case(parent.as_bytes())
        }
        _ => common_name.eq_ignore_ascii_case(wanted.as_bytes()),
    }
}

/// The last one in a subject, which is a row of sets, each of a sequence of a type and a value.
pub(in crate::source) fn common_name(mut subject: &[u8]) -> Option<&[u8]> {
    let mut found = None;
    while !subject.is_empty() {
        let mut set = take_der(&mut subject)?;
        let mut attribute = take_der(&mut set)?;
        if take_der(&mut attribute)? == COMMON_NAME {
            found = take_der(&mut attribute);
        }
    }
    found
}

/// The content of the next DER element, if it has under 256 bytes.
fn take_der<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let ([_, len @ 0..=0x7f, rest @ ..] | [_, 0x81, len, rest @ ..]) = *bytes else { return None };
    let (content, rest) = rest.split_at_checked(usize::from(*len))?;
    *bytes = rest;
    Some(content)
}
