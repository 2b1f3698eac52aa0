//! JSON in which no name stands twice. With two values for one name, a reviewer and a program may read different ones.

use std::{collections::BTreeMap, fmt};

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Json {
    Null,
    Text(String),
    /// A number, `true` or `false`, as text.
    Bare(String),
    List(Vec<Json>),
    Object(BTreeMap<String, Json>),
}

impl Json {
    /// It may begin with a byte-order mark.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        serde_json::from_str(without_mark(text)).map_err(|error| error.to_string())
    }

    /// One value stands for a list of one.
    pub(crate) fn into_list(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            one => vec![one],
        }
    }

    pub(crate) fn into_object(self, what: &str) -> Result<BTreeMap<String, Self>, String> {
        match self {
            Self::Object(fields) => Ok(fields),
            _ => Err(format!("{what} must be a JSON object")),
        }
    }

    pub(crate) fn into_text(self, what: &str) -> Result<String, String> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(format!("{what} must be a string")),
        }
    }

    /// At least one.
    pub(crate) fn into_texts(self, what: &str) -> Result<Vec<String>, String> {
        let text = |item| match item {
            Self::Text(text) | Self::Bare(text) => Some(text),
            _ => None,
        };
        let texts: Option<Vec<String>> = self.into_list().into_iter().map(text).collect();
        texts
            .filter(|texts| !texts.is_empty())
            .ok_or_else(|| format!("{what} must be a string, or a list of one or more"))
    }
}

pub(crate) fn without_mark(text: &str) -> &str {
    text.strip_prefix('\u{feff}').unwrap_or(text)
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

impl<'de> Visitor<'de> for Reader {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::Bare(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json::Bare(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json::Bare(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(Json::Bare(value.to_string()))
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(Json::Text(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element()? {
            list.push(item);
        }
        Ok(Json::List(list))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some(name) = entries.next_key::<String>()? {
            if fields.contains_key(&name) {
                return Err(de::Error::custom(format!("{name:?} stands twice")));
            }
            fields.insert(name, entries.next_value()?);
        }
        Ok(Json::Object(fields))
    }
}
