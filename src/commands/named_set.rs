//! Sets of named flags, for rows that are built in constants.

/// Declares an enum of named members, and a set of them that can be built in constants.
macro_rules! named_set {
    ($(#[$doc:meta])* $member:ident, $set:ident { $($(#[$attribute:meta])* $variant:ident $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $member { $($(#[$attribute])* $variant,)* }

        impl $member {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }
        }

        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $set(u32);

        impl $set {
            pub const fn of(mut members: &[$member]) -> Self {
                let mut bits = 0;
                while let [member, rest @ ..] = members {
                    bits |= 1 << *member as u32;
                    members = rest;
                }
                Self(bits)
            }

            pub const fn union(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            pub const fn has(self, member: $member) -> bool {
                self.0 & 1 << member as u32 != 0
            }

            pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
                $member::ALL.iter().filter(move |member| self.has(**member)).map(|member| member.name())
            }
        }
    };
}
pub(crate) use named_set;
