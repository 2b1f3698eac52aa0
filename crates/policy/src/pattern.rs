//! Texts with wildcards and variables.

use std::borrow::Cow;

use crate::principal::Identity;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern(Vec<Token>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Token {
    Text(String),
    AnyOne,
    AnyRun,
    UserName,
    UserId,
}

/// Which letters are special.
#[derive(Clone, Copy)]
pub(crate) struct Syntax {
    pub(crate) has_wildcards: bool,
    pub(crate) has_variables: bool,
}

/// Whether `text` fits `pattern`, in which `*` is any run of characters and `?` any one.
pub fn matches_wildcards(pattern: &str, text: &str) -> bool {
    let syntax = Syntax {
        has_wildcards: true,
        has_variables: false,
    };
    Pattern::parse(pattern, syntax).is_ok_and(|pattern| pattern.matches(text, Identity::Anonymous))
}

impl Pattern {
    pub(crate) fn parse(mut text: &str, syntax: Syntax) -> Result<Self, String> {
        let mut pattern = Self(Vec::new());
        while let Some(letter) = text.chars().next() {
            if syntax.has_variables
                && let Some(rest) = text.strip_prefix("${")
            {
                let (name, after) = rest.split_once('}').ok_or("a variable lacks its closing brace")?;
                pattern.push_variable(name)?;
                text = after;
                continue;
            }
            match letter {
                '*' if syntax.has_wildcards => pattern.0.push(Token::AnyRun),
                '?' if syntax.has_wildcards => pattern.0.push(Token::AnyOne),
                _ => pattern.push_letter(letter),
            }
            text = &text[letter.len_utf8()..];
        }
        Ok(pattern)
    }

    fn push_variable(&mut self, name: &str) -> Result<(), String> {
        match name.to_ascii_lowercase().as_str() {
            "aws:username" => self.0.push(Token::UserName),
            "aws:userid" => self.0.push(Token::UserId),
            "*" | "?" | "$" => name.chars().for_each(|letter| self.push_letter(letter)),
            _ => {
                return Err(format!(
                    "the variable {name:?} is not supported; there are aws:username and aws:userid"
                ));
            }
        }
        Ok(())
    }

    fn push_letter(&mut self, letter: char) {
        match self.0.last_mut() {
            Some(Token::Text(text)) => text.push(letter),
            _ => self.0.push(Token::Text(letter.into())),
        }
    }

    /// Whether it fits one text only, whoever asks.
    pub(crate) fn is_fixed(&self) -> bool {
        self.0.iter().all(|token| matches!(token, Token::Text(_)))
    }

    /// How many of its pieces may be tried again at each character of a text.
    pub(crate) fn pieces_after_star(&self) -> usize {
        self.0
            .iter()
            .skip_while(|token| **token != Token::AnyRun)
            .skip(1)
            .count()
    }

    /// For one without wildcards. `None` if the caller lacks one of its variables.
    pub(crate) fn fill_in(&self, identity: Identity<'_>) -> Option<Cow<'_, str>> {
        if let [Token::Text(text)] = &self.0[..] {
            return Some(text.into());
        }
        let texts = self.0.iter().map(|token| token.text(identity));
        texts.collect::<Option<String>>().map(Cow::Owned)
    }

    /// Only the last `*` is ever tried again, so this takes at most the product of the two lengths.
    pub(crate) fn matches(&self, mut text: &str, identity: Identity<'_>) -> bool {
        let mut tokens = &self.0[..];
        let mut after_star = None;
        loop {
            match tokens.split_first() {
                None if text.is_empty() => return true,
                Some((Token::AnyRun, [])) => return true,
                Some((Token::AnyRun, rest)) => {
                    tokens = rest;
                    after_star = Some((tokens, text));
                    continue;
                }
                Some((token, rest)) => {
                    if let Some(after) = token.strip_from(text, identity) {
                        (tokens, text) = (rest, after);
                        continue;
                    }
                }
                None => {}
            }

            // The last star takes one more character.
            after_star = after_star.and_then(|(tokens, text)| Some((tokens, without_first(text)?)));
            let Some(again) = after_star else { return false };
            (tokens, text) = again;
        }
    }
}

impl Token {
    /// A variable's value is only text, whatever wildcards it holds.
    fn text<'a>(&'a self, identity: Identity<'a>) -> Option<&'a str> {
        match self {
            Self::Text(text) => Some(text),
            Self::UserName => identity.name(),
            Self::UserId => identity.id(),
            Self::AnyOne | Self::AnyRun => None,
        }
    }

    fn strip_from<'a>(&self, text: &'a str, identity: Identity<'_>) -> Option<&'a str> {
        match self {
            Self::AnyOne => without_first(text),
            _ => text.strip_prefix(self.text(identity)?),
        }
    }
}

fn without_first(text: &str) -> Option<&str> {
    let mut letters = text.chars();
    letters.next().map(|_| letters.as_str())
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    fn tries_everything(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            (['*', rest @ ..], _) => (0..=text.len()).any(|taken| tries_everything(rest, &text[taken..])),
            ([wanted, rest @ ..], [letter, after @ ..]) => {
                (*wanted == '?' || wanted == letter) && tries_everything(rest, after)
            }
            (_, []) => false,
        }
    }

    #[test]
    fn it_agrees_with_trying_every_way_to_match() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut draw = |letters: &[char]| -> Vec<char> {
            let len = random.random_range(0..8);
            (0..len)
                .map(|_| letters[random.random_range(0..letters.len())])
                .collect()
        };
        let mut matched = 0;
        for _ in 0..20_000 {
            let pattern = draw(&['a', 'é', '*', '?']);
            let text = draw(&['a', 'é']);
            let is_match = matches_wildcards(&String::from_iter(&pattern), &String::from_iter(&text));
            assert_eq!(is_match, tries_everything(&pattern, &text), "{pattern:?} {text:?}");
            matched += usize::from(is_match);
        }
        assert!(matched > 2000);
    }
}
