//! The value of an expression: an exact fraction where it is one, and otherwise its values at a few points.

use std::fmt;

use num_complex::Complex64;
use num_rational::BigRational;
use num_traits::{One, ToPrimitive, Zero};

/// Expressions with variables are equal if they agree at this many points.
const POINTS: usize = 4;
/// A larger power is not worked out exactly.
const MAX_POWER_BITS: u64 = 4096;

#[derive(Clone, Debug)]
pub struct Number {
    exact: Option<BigRational>,
    at_points: [Complex64; POINTS],
    /// Whether it was written with a decimal point, and so may be rounded.
    is_decimal: bool,
}

impl Number {
    fn fraction(exact: BigRational, is_decimal: bool) -> Self {
        let rounded = exact.to_f64().unwrap_or(f64::NAN);
        Self { exact: Some(exact), at_points: [rounded.into(); POINTS], is_decimal }
    }

    pub fn whole(value: i64) -> Self {
        Self::fraction(BigRational::from_integer(value.into()), false)
    }

    /// Digits with at most one decimal point.
    pub fn decimal(text: &str) -> Option<Self> {
        let (whole, places) = text.split_once('.').unwrap_or((text, ""));
        let exact = format!("{whole}{places}/1{}", "0".repeat(places.len())).parse().ok()?;
        Some(Self::fraction(exact, !places.is_empty()))
    }

    pub fn constant(value: impl Into<Complex64>) -> Self {
        Self { exact: None, at_points: [value.into(); POINTS], is_decimal: false }
    }

    /// A variable takes values that follow from its name. One is negative, to tell `x` from `|x|`.
    pub fn variable(name: &str) -> Self {
        let at_point = |point: usize| {
            let hash = tacit_core::stable_hash(format!("{point}{name}{point}").as_bytes());
            let size = 0.5 + (hash % 100_003) as f64 / 100_003.0;
            Complex64::from(if point == 0 { -size } else { size })
        };
        Self { exact: None, at_points: std::array::from_fn(at_point), is_decimal: false }
    }

    pub fn is_exact(&self) -> bool {
        self.exact.is_some()
    }

    pub fn is_whole(&self) -> bool {
        self.exact.as_ref().is_some_and(BigRational::is_integer)
    }

    pub fn is_defined(&self) -> bool {
        self.is_exact() || self.at_points.iter().all(|value| value.is_finite())
    }

    pub fn map(&self, function: impl Fn(Complex64) -> Complex64) -> Self {
        Self { exact: None, at_points: self.at_points.map(function), is_decimal: false }
    }

    fn combine(
        &self,
        other: &Self,
        exact: Option<BigRational>,
        rounded: fn(Complex64, Complex64) -> Complex64,
    ) -> Self {
        let is_decimal = self.is_decimal || other.is_decimal;
        let is_small = |value: &BigRational| value.numer().bits() + value.denom().bits() <= 2 * MAX_POWER_BITS;
        match exact.filter(is_small) {
            Some(exact) => Self::fraction(exact, is_decimal),
            None => {
                let at_points = std::array::from_fn(|point| rounded(self.at_points[point], other.at_points[point]));
                Self { exact: None, at_points, is_decimal }
            }
        }
    }

    fn both<'a>(&'a self, other: &'a Self) -> Option<(&'a BigRational, &'a BigRational)> {
        self.exact.as_ref().zip(other.exact.as_ref())
    }

    pub fn plus(&self, other: &Self) -> Self {
        self.combine(other, self.both(other).map(|(a, b)| a + b), |a, b| a + b)
    }

    pub fn times(&self, other: &Self) -> Self {
        self.combine(other, self.both(other).map(|(a, b)| a * b), |a, b| a * b)
    }

    pub fn over(&self, other: &Self) -> Self {
        self.combine(other, self.both(other).filter(|(_, b)| !b.is_zero()).map(|(a, b)| a / b), |a, b| a / b)
    }

    pub fn power(&self, exponent: &Self) -> Self {
        let exact = self.both(exponent).and_then(|(base, exponent)| {
            let count = exponent.to_i32().filter(|_| exponent.is_integer() && !base.is_zero())?;
            let bits = base.numer().bits().max(base.denom().bits()) * u64::from(count.unsigned_abs());
            (bits <= MAX_POWER_BITS).then(|| base.pow(count))
        });
        self.combine(exponent, exact, |base, exponent| {
            // A result too small for a float is not zero.
            let result = Complex64::new(base.re, base.im + 0.0).powc(exponent);
            if result.is_zero() && !base.is_zero() { f64::NAN.into() } else { result }
        })
    }

    /// An odd root of a negative number is the real one.
    pub fn root(&self, degree: &Self) -> Self {
        let inverse = Self::whole(1).over(degree);
        let is_odd = degree.exact.as_ref().and_then(ToPrimitive::to_i64).is_some_and(|degree| degree % 2 != 0);
        let is_negative = self.at_points.iter().all(|value| value.re < 0.0 && value.im == 0.0);
        if is_odd && is_negative { self.negated().power(&inverse).negated() } else { self.power(&inverse) }
    }

    pub fn negated(&self) -> Self {
        self.times(&Self::whole(-1))
    }

    pub fn factorial(&self) -> Option<Self> {
        let count =
            self.exact.as_ref().filter(|_| self.is_whole())?.to_i64().filter(|count| (0..=100).contains(count))?;
        Some((1..=count).fold(Self::whole(1), |product, factor| product.times(&Self::whole(factor))))
    }

    /// Whole numbers must be equal. A decimal may be a fraction or a root that is rounded to six places or more.
    pub fn equals(&self, other: &Self) -> bool {
        let is_rounded = |number: &Self| number.is_decimal && !number.is_whole();
        let (absolute, relative) = match self.both(other) {
            Some((a, b)) if a == b => return true,
            Some(_) if !is_rounded(self) && !is_rounded(other) => return false,
            Some((a, b)) if (a - b).to_f64().is_none_or(|difference| difference.abs() > 1e-6) => return false,
            // What is left of a float's arithmetic, such as 0.30000000000000004.
            Some(_) if terminates(self) && terminates(other) => (1e-9, 1e-14),
            _ if is_rounded(self) || is_rounded(other) => (1e-6, 1e-5),
            _ => (f64::INFINITY, 1e-11),
        };
        let is_zero = |number: &Self| number.exact.as_ref().is_some_and(Zero::is_zero);
        let floor = if self.both(other).is_none() && (is_zero(self) || is_zero(other)) { 1e-14 } else { 0.0 };
        self.at_points.iter().zip(&other.at_points).all(|(a, b)| {
            let difference = (a - b).norm();
            difference.is_finite() && difference <= f64::min(absolute, relative * a.norm()).max(floor)
        })
    }
}

/// Whether a number has finitely many decimal places.
fn terminates(number: &Number) -> bool {
    number.exact.as_ref().is_some_and(|exact| {
        let mut rest = exact.denom().clone();
        for factor in [2u32, 5] {
            while (&rest % factor).is_zero() {
                rest /= factor;
            }
        }
        rest.is_one()
    })
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.exact {
            Some(exact) if exact.is_integer() => exact.fmt(f),
            Some(_) => self.at_points[0].re.fmt(f),
            None => self.at_points.iter().try_for_each(|value| write!(f, "{:.8e} ", value + Complex64::new(0.0, 0.0))),
        }
    }
}
