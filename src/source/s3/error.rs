//! The XML document in which S3 and other object stores say why they refuse a request.

use crate::format::Escaped;

const MAX_CODE_LEN: usize = 64;
const MAX_MESSAGE_LEN: usize = 200;

/// An `<Error>` element.
pub(in crate::source) struct ErrorDocument {
    /// Only letters, digits and dots.
    code: String,
    message: Option<String>,
    region: Option<String>,
}

impl ErrorDocument {
    pub(in crate::source) fn parse(body: &[u8]) -> Option<Self> {
        let text = str::from_utf8(body).ok()?.trim_start_matches('\u{feff}');
        let document = roxmltree::Document::parse(text.trim()).ok()?;
        let root = document.root_element();
        let field = |name: &str| {
            let element = root.children().find(|child| child.tag_name().name() == name)?;
            Some(element.text()?.trim().to_owned())
        };
        let code = field("Code")?;
        let is_word = code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.');
        if root.tag_name().name() != "Error" || code.len() > MAX_CODE_LEN || !is_word {
            return None;
        }
        Some(Self { code, message: field("Message"), region: field("Region") })
    }

    /// The region that the request should have been signed for.
    pub(in crate::source) fn region(&self) -> Option<&str> {
        self.region.as_deref()
    }

    pub(in crate::source) fn is_missing_bucket(&self) -> bool {
        self.code == "NoSuchBucket"
    }

    /// It comes with the status 400, and is worth another try all the same.
    pub(in crate::source) fn is_timeout(&self) -> bool {
        self.code == "RequestTimeout"
    }

    /// Whether other credentials are needed.
    pub(super) fn blames_key(&self) -> bool {
        matches!(
            self.code.as_str(),
            "ExpiredToken"
                | "TokenRefreshRequired"
                | "InvalidToken"
                | "InvalidAccessKeyId"
                | "SignatureDoesNotMatch"
        )
    }

    /// The code with its cause. `is_signed_here` is false for an HTTP address, whose message may
    /// repeat a secret of the URL.
    pub(in crate::source) fn explain(&self, is_signed_here: bool) -> String {
        let code = &self.code;
        match (cause_of(code), &self.message) {
            _ if !is_signed_here => code.clone(),
            // A refusal by the key service has the code of any other.
            (Some(cause), message)
                if !message.as_ref().is_some_and(|text| text.contains("kms:")) =>
            {
                format!("{code}: {cause}")
            }
            (_, Some(message)) => {
                let start = &message[..message.floor_char_boundary(MAX_MESSAGE_LEN)];
                format!("{code}: {}", Escaped(start.as_bytes()))
            }
            (_, None) => code.clone(),
        }
    }
}

fn cause_of(code: &str) -> Option<&'static str> {
    Some(match code {
        "AccessDenied" => {
            "the credentials lack s3:GetObject, or the key is missing and they lack s3:ListBucket"
        }
        "AccountProblem" | "AllAccessDisabled" => "AWS has turned off access to the bucket",
        "ExpiredToken" | "TokenRefreshRequired" => "the AWS credentials have expired; renew them",
        "InvalidAccessKeyId" => "the server does not know the access key; check the AWS profile",
        "InvalidBucketName" => "no bucket can have that name",
        "InvalidObjectState" => "the object is archived, as in Glacier; restore it",
        "InvalidToken" => "the session token does not belong to the access key",
        "NoSuchBucket" => "the bucket does not exist; check its name and the endpoint",
        "PermanentRedirect" | "IllegalLocationConstraintException" => {
            "the bucket is in another region; name it with --s3-region"
        }
        "RequestTimeTooSkewed" => "the clock of this machine differs from the server's; set it",
        "SignatureDoesNotMatch" => "the secret key is wrong, or a proxy changes the request",
        "SlowDown" => "the bucket gets too many requests",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explain(code: &str, message: &str, is_signed_here: bool) -> Option<String> {
        let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        Some(ErrorDocument::parse(body.as_bytes())?.explain(is_signed_here))
    }

    #[test]
    fn an_unknown_code_keeps_its_message_on_one_line_unless_that_may_hold_a_secret() {
        assert_eq!(explain("KMS.Disabled", "a\nb", true).unwrap(), "KMS.Disabled: a\\nb");
        assert_eq!(explain("Other", "sig=secret", false).unwrap(), "Other");
        assert_eq!(explain("two\nlines", "", true), None);
    }
}
