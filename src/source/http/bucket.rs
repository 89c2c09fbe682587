//! Requests to a bucket, each signed for the region and with the credentials of the moment.

use hyper::StatusCode;
use url::Url;

use super::redirect::Step;
use super::refusal::Refused;
use super::{Answer, HttpClient, MAX_REDIRECTS, Request, Response};
use crate::source::SourceError;
use crate::source::alias::Alias;
use crate::source::s3::Signed;
use crate::source::turn::Turn;

impl HttpClient {
    /// Sends a request of any method to its `s3:` address. It follows redirects only within the service.
    pub(in crate::source) async fn call_bucket(
        &self,
        request: &Request,
    ) -> Result<Response, SourceError> {
        let mut step = Step::first(request.url.clone());
        for _ in 0..=MAX_REDIRECTS {
            match self.ask_bucket(request, &step.url, None, &Turn::default()).await? {
                (_, Answer::File(response)) => return Ok(response),
                (_, Answer::Refused(refused)) => return Err(refused.into_error(true)),
                (asked, Answer::Redirect(response)) => step.follow(&asked, &response.headers)?,
            }
            if !self.s3.is_own_address(&request.url, &step.url) {
                return Err(SourceError::Protocol("redirects to a server outside its service"));
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    /// Also returns the HTTP address that was asked. It asks again if the bucket names another
    /// region, and if the credentials have changed.
    pub(super) async fn ask_bucket(
        &self,
        request: &Request,
        step: &Url,
        alias: Option<Alias>,
        turn: &Turn,
    ) -> Result<(Url, Answer), SourceError> {
        let address = &request.url;
        let mut has_renewed = false;
        for _ in 0..=MAX_REDIRECTS {
            let Signed { request, connections, region, key } =
                self.s3.sign(request, step, alias).await?;
            let response = connections.send(&request, turn).await?;
            if response.status == StatusCode::NO_CONTENT && !request.method.is_safe() {
                return Ok((request.url, Answer::File(response)));
            }
            if !response.status.is_success()
                && let Some(named) = response.header("x-amz-bucket-region")
                && self.s3.learn_region(address, named, &region)
            {
                continue;
            }
            let answer = self.answer_of(response, true).await;
            if let Answer::Refused(Refused { status, document, .. }) = &answer {
                let named = document.as_ref().and_then(|document| document.region());
                if named.is_some_and(|named| self.s3.learn_region(address, named, &region)) {
                    continue;
                }
                if !has_renewed && self.s3.renew_after(*status, document.as_ref(), key).await? {
                    has_renewed = true;
                    continue;
                }
            }
            return Ok((request.url, answer));
        }
        Err(SourceError::Protocol("names another region each time"))
    }
}
