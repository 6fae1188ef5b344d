//! Sixteen bytes at a time: wasm SIMD in the module, plain arrays everywhere else.

pub(super) use backend::Lanes;

/// One bit for each of a block's 64 bytes that equals `byte`.
#[inline(always)]
pub(super) fn positions(block: &[Lanes; 4], byte: u8) -> u64 {
    let [a, b, c, d] = block;
    let low = a.equals(byte).mask() | b.equals(byte).mask() << 16;
    let high = c.equals(byte).mask() | d.equals(byte).mask() << 16;
    u64::from(low) | u64::from(high) << 32
}

/// Loads 64 bytes.
#[inline(always)]
pub(super) fn load_block(bytes: &[u8; 64]) -> [Lanes; 4] {
    match bytes.as_chunks().0 {
        [a, b, c, d] => [
            Lanes::load(a),
            Lanes::load(b),
            Lanes::load(c),
            Lanes::load(d),
        ],
        _ => [Lanes::splat(0); 4],
    }
}

/// The first position from `at` on whose lane `test` sets, or the length of `bytes`.
/// `test` must not match a zero byte, which pads the tail.
#[inline(always)]
pub(super) fn find(bytes: &[u8], mut at: usize, test: impl Fn(Lanes) -> Lanes) -> usize {
    while let Some(group) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let hits = test(Lanes::load(group)).mask();
        if hits != 0 {
            return at + hits.trailing_zeros() as usize;
        }
        at += 16;
    }
    let left = bytes.len().saturating_sub(at);
    // Reading the last group again is cheaper than a loop over what is left of it.
    let hits = match bytes.last_chunk() {
        Some(group) => test(Lanes::load(group)).mask() >> (16 - left),
        None => test(padded(bytes.get(at..).unwrap_or_default())).mask(),
    };
    at + left.min(hits.trailing_zeros() as usize)
}

/// As the standard library's, which on wasm32 compares one byte at a time.
#[inline(always)]
pub(crate) fn starts_with(bytes: &[u8], start: &[u8]) -> bool {
    let Some(bytes) = bytes.get(..start.len()) else {
        return false;
    };
    let (Some(a), Some(b)) = (bytes.last_chunk(), start.last_chunk()) else {
        return bytes == start;
    };
    let same = |a, b| Lanes::load(a).same(Lanes::load(b));
    let groups = bytes.as_chunks().0.iter().zip(start.as_chunks().0);
    groups
        .fold(same(a, b), |all, (a, b)| all.and(same(a, b)))
        .mask()
        == 0xffff
}

#[inline(never)]
fn padded(bytes: &[u8]) -> Lanes {
    let mut group = [0; 16];
    for (lane, byte) in group.iter_mut().zip(bytes) {
        *lane = *byte;
    }
    Lanes::load(&group)
}

#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
mod backend {
    use core::arch::wasm32::*;

    /// Sixteen bytes. A comparison yields `0xff` or zero in each lane.
    #[derive(Clone, Copy)]
    pub(in crate::json) struct Lanes(v128);

    impl Lanes {
        #[inline(always)]
        #[allow(unsafe_code)]
        pub fn load(bytes: &[u8; 16]) -> Self {
            // SAFETY: the reference covers the 16 bytes read, and the load needs no alignment.
            Self(unsafe { v128_load(bytes.as_ptr().cast()) })
        }

        #[inline(always)]
        pub fn splat(byte: u8) -> Self {
            Self(u8x16_splat(byte))
        }

        /// The inverse of `mask`.
        #[inline(always)]
        pub fn from_mask(mask: u16) -> Self {
            let halves = u16x8_splat(mask);
            let spread =
                u8x16_shuffle::<0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1>(halves, halves);
            let bits = u64x2_splat(0x8040_2010_0804_0201);
            Self(u8x16_eq(v128_and(spread, bits), bits))
        }

        /// The top bit of each lane.
        #[inline(always)]
        pub fn mask(self) -> u32 {
            u8x16_bitmask(self.0).into()
        }

        #[inline(always)]
        pub fn equals(self, byte: u8) -> Self {
            self.same(Self::splat(byte))
        }

        #[inline(always)]
        pub fn same(self, other: Self) -> Self {
            Self(u8x16_eq(self.0, other.0))
        }

        #[inline(always)]
        pub fn or(self, other: Self) -> Self {
            Self(v128_or(self.0, other.0))
        }

        #[inline(always)]
        pub fn and(self, other: Self) -> Self {
            Self(v128_and(self.0, other.0))
        }

        /// Wrapping addition, lane by lane.
        #[inline(always)]
        pub fn plus(self, other: Self) -> Self {
            Self(u8x16_add(self.0, other.0))
        }

        /// Replaces each lane by the table's entry for its upper four bits.
        #[inline(always)]
        pub fn look_up(self, table: &[u8; 16]) -> Self {
            // V8 has no shift of single bytes, and would make this mask anew for each.
            let upper = v128_and(u16x8_shr(self.0, 4), u8x16_splat(0xf));
            Self(u8x16_swizzle(Self::load(table).0, upper))
        }

        #[inline(always)]
        pub fn sum(self) -> u32 {
            let pairs = u16x8_extadd_pairwise_u8x16(self.0);
            let quads = u64x2_extract_lane::<0>(pairs) + u64x2_extract_lane::<1>(pairs);
            (quads.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u32
        }
    }
}

#[cfg(not(all(target_arch = "wasm32", target_feature = "simd128")))]
mod backend {
    /// Sixteen bytes. A comparison yields `0xff` or zero in each lane.
    #[derive(Clone, Copy)]
    pub(in crate::json) struct Lanes([u8; 16]);

    impl Lanes {
        pub fn load(bytes: &[u8; 16]) -> Self {
            Self(*bytes)
        }

        pub fn splat(byte: u8) -> Self {
            Self([byte; 16])
        }

        /// The inverse of `mask`.
        pub fn from_mask(mask: u16) -> Self {
            Self(std::array::from_fn(|lane| {
                if mask >> lane & 1 == 1 { 0xff } else { 0 }
            }))
        }

        /// The top bit of each lane.
        pub fn mask(self) -> u32 {
            let gather = |half: u64| {
                ((half & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
            };
            let all = u128::from_le_bytes(self.0);
            gather(all as u64) | gather((all >> 64) as u64) << 8
        }

        pub fn equals(self, byte: u8) -> Self {
            self.same(Self::splat(byte))
        }

        pub fn same(self, other: Self) -> Self {
            self.zip(other, |a, b| if a == b { 0xff } else { 0 })
        }

        pub fn or(self, other: Self) -> Self {
            self.zip(other, |a, b| a | b)
        }

        pub fn and(self, other: Self) -> Self {
            self.zip(other, |a, b| a & b)
        }

        /// Wrapping addition, lane by lane.
        pub fn plus(self, other: Self) -> Self {
            self.zip(other, u8::wrapping_add)
        }

        /// Replaces each lane by the table's entry for its upper four bits.
        pub fn look_up(self, table: &[u8; 16]) -> Self {
            Self(
                self.0
                    .map(|lane| table.get(usize::from(lane >> 4)).copied().unwrap_or(0)),
            )
        }

        pub fn sum(self) -> u32 {
            self.0.iter().copied().map(u32::from).sum()
        }

        fn zip(mut self, other: Self, merge: impl Fn(u8, u8) -> u8) -> Self {
            for (lane, other) in self.0.iter_mut().zip(other.0) {
                *lane = merge(*lane, other);
            }
            self
        }
    }
}
