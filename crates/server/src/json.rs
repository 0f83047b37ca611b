//! What serde does not tell of a body.

use serde::de::{self, DeserializeOwned, Deserializer, Visitor};
use tallyline_protocol::number::{CountError, check_unambiguous};

/// Refuses a number such as `500.000`, which serde hands over as 500. Any other fraction is refused later.
pub(crate) fn check_numbers(json: &[u8]) -> Result<(), CountError> {
    if !json.windows(4).any(|window| window == b".000") {
        return Ok(());
    }
    let (mut is_in_string, mut is_escaped) = (false, false);
    let mut tokens = json.split(|&byte| {
        is_in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_in_string || !(byte.is_ascii_alphanumeric() || b".+-".contains(&byte))
    });
    tokens.try_for_each(|token| check_unambiguous(str::from_utf8(token).unwrap_or_default()))
}

/// The names of a struct's fields.
pub(crate) fn fields_of<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Probe<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Probe<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("it only asks"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut fields: &[&str] = &[];
    _ = T::deserialize(Probe(&mut fields));
    fields
}
