//! Takes fields from the front of a byte string without ever reading past its end.

/// The input ended inside the named field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is truncated: the data ends inside {0}")]
pub(crate) struct Truncated(pub(crate) &'static str);

/// The unread rest of a byte string.
///
/// Each method takes the name of the field for its error. Integers are big-endian unless the method's
/// name ends in `_le`.
pub(crate) struct Reader<'a>(&'a [u8]);

/// Defines a method for each integer type and byte order.
macro_rules! integers {
    ($($name:ident: $ty:ident::$from:ident),*) => {$(
        pub(crate) fn $name(&mut self, field: &'static str) -> Result<$ty, Truncated> {
            self.array(field).map($ty::$from)
        }
    )*};
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been taken yet.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn take(&mut self, len: usize, field: &'static str) -> Result<&'a [u8], Truncated> {
        self.0.split_off(..len).ok_or(Truncated(field))
    }

    pub(crate) fn array<const N: usize>(
        &mut self,
        field: &'static str,
    ) -> Result<[u8; N], Truncated> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Truncated(field))?;
        self.0 = rest;
        Ok(*array)
    }

    integers!(
        u8: u8::from_be_bytes,
        u16: u16::from_be_bytes,
        u32: u32::from_be_bytes,
        u64: u64::from_be_bytes,
        u32_le: u32::from_le_bytes,
        u64_le: u64::from_le_bytes
    );
}
