//! A pointer in six bytes, which is all that an address takes. A table has one for each key.

use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ptr::NonNull;

/// An `Option` of it is no larger.
#[repr(C, packed(2))]
pub struct Pointer<T> {
    /// With its lowest bit set, which is clear in the address.
    low: NonZeroU32,
    high: u16,
    target: PhantomData<NonNull<T>>,
}

impl<T> Clone for Pointer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Pointer<T> {}

impl<T> Pointer<T> {
    /// Linux gives a process no address beyond 48 bits unless it asks for one.
    #[inline]
    pub fn new(pointer: NonNull<T>) -> Self {
        const { assert!(align_of::<T>() > 1) };
        let address = pointer.expose_provenance().get() as u64;
        let high = u16::try_from(address >> u32::BITS).expect("an address has 48 bits");
        Self { low: NonZeroU32::MIN | address as u32, high, target: PhantomData }
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut T {
        let address = u64::from(self.high) << u32::BITS | u64::from(self.low.get());
        std::ptr::with_exposed_provenance_mut::<T>(address as usize).wrapping_byte_sub(1)
    }

    #[inline]
    pub fn cast(self) -> NonNull<u8> {
        NonNull::new(self.as_ptr().cast()).expect("it was made from one that is not null")
    }
}
