//! A CBOR array with a limit on its length.

use minicbor::decode::Error;
use minicbor::encode::Write;
use minicbor::{Decode, Decoder, Encode, Encoder};

/// An array that is refused while it is read, since a few bytes of it can take many in memory.
///
/// The refusal is a custom error, which tells it from malformed CBOR.
pub(super) struct AtMost<T, const N: usize>(pub(super) Vec<T>);

#[derive(Debug, thiserror::Error)]
#[error("an array has more than {0} items")]
struct TooManyItems(usize);

impl<C, T: Encode<C>, const N: usize> Encode<C> for AtMost<T, N> {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        self.0.encode(encoder, context)
    }
}

impl<'b, C, T: Decode<'b, C>, const N: usize> Decode<'b, C> for AtMost<T, N> {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, Error> {
        let items = decoder.array_iter_with(context)?.take(N + 1).collect::<Result<Vec<_>, _>>()?;
        if items.len() > N {
            return Err(Error::custom(TooManyItems(N)));
        }
        Ok(Self(items))
    }
}
