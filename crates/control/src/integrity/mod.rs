pub(crate) mod adopt;
pub(crate) mod damage;
pub(crate) mod inventory;
pub(crate) mod losses;
