//! The name, logo and colour that customers see.

use std::str::FromStr;

use bytes::Bytes;
use derive_more::Display;

#[derive(Clone)]
pub struct Brand {
    pub name: Option<String>,
    pub logo: Option<Logo>,
    pub color: Color,
}

impl Brand {
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("hooklog")
    }
}

#[derive(Clone)]
pub struct Logo {
    pub media_type: &'static str,
    pub bytes: Bytes,
}

impl Logo {
    /// Detects the image type from the content, not from the file name.
    pub fn of(bytes: Vec<u8>) -> Option<Self> {
        let media_type = match bytes.as_slice() {
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xff, 0xd8, 0xff, ..] => "image/jpeg",
            [b'G', b'I', b'F', b'8', ..] => "image/gif",
            [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
            text if [&b"<svg"[..], b"<\0s\0v\0g"].iter().any(|tag| memchr::memmem::find(text, tag).is_some()) => {
                "image/svg+xml"
            }
            _ => return None,
        };
        Some(Self { media_type, bytes: bytes.into() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
#[display("#{}", hex::encode(_0))]
pub struct Color(pub [u8; 3]);

impl Color {
    pub const DEFAULT: Self = Self([0x43, 0x53, 0xe0]);
    pub const WHITE: Self = Self([255; 3]);
    pub const BLACK: Self = Self([0; 3]);

    /// Relative luminance, as WCAG defines it.
    fn luminance(self) -> f64 {
        let linear = |part: f64| if part <= 0.04045 { part / 12.92 } else { ((part + 0.055) / 1.055).powf(2.4) };
        let [red, green, blue] = self.0.map(|part| linear(f64::from(part) / 255.0));
        0.2126 * red + 0.7152 * green + 0.0722 * blue
    }

    pub fn contrast(self, other: Self) -> f64 {
        let ratio = (self.luminance() + 0.05) / (other.luminance() + 0.05);
        ratio.max(1.0 / ratio)
    }

    /// Black or white, whichever is easier to read on this colour.
    pub fn text_color(self) -> Self {
        if self.contrast(Self::WHITE) >= 4.5 { Self::WHITE } else { Self::BLACK }
    }

    /// The same hue and saturation, with the nearest lightness that has this contrast to the background.
    pub fn with_contrast_to(self, background: Self, contrast: f64) -> Self {
        let parts = self.0.map(|part| f64::from(part) / 255.0);
        let low = parts.into_iter().fold(1.0, f64::min);
        let high = parts.into_iter().fold(0.0, f64::max);
        let lightness = (low + high) / 2.0;
        let goal = if background.text_color() == Self::WHITE { 1.0 } else { 0.0 };
        let room = |lightness: f64| (1.0 - (2.0 * lightness - 1.0).abs()).max(1e-9);
        let shade = |percent: u8| {
            let new = lightness + (goal - lightness) * f64::from(percent) / 100.0;
            Self(parts.map(|part| (255.0 * (new + (part - lightness) * room(new) / room(lightness))).round() as u8))
        };
        (0..=100).map(shade).find(|shade| shade.contrast(background) >= contrast).unwrap_or(background.text_color())
    }
}

impl FromStr for Color {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().trim_start_matches('#');
        let full: String =
            digits.chars().flat_map(|digit| vec![digit; if digits.len() == 3 { 2 } else { 1 }]).collect();
        hex::FromHex::from_hex(full).map(Self).map_err(|_| "expected a colour such as '#0f766e', in quotes in a shell")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn colours_are_read_short_or_long_and_contrast_is_wcags() {
        assert_eq!(["#0F6", "00ff66"].map(|text| text.parse()), [Ok(Color([0, 255, 102])); 2]);
        assert!("red".parse::<Color>().is_err() && "#0f6;}".parse::<Color>().is_err());
        assert_eq!(format!("{:.2}", Color([0x76; 3]).contrast(Color::WHITE)), "4.54");
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn any_colour_can_be_made_readable(parts: [u8; 3]) {
            let color = Color(parts);
            prop_assert!(color.contrast(color.text_color()) >= 4.5);
            for background in [Color([0xf1, 0xf3, 0xf7]), Color([0x19, 0x1c, 0x23])] {
                let shade = color.with_contrast_to(background, 5.0);
                prop_assert!(shade.contrast(background) >= 5.0 && (shade == color) == (color.contrast(background) >= 5.0));
            }
        }
    }
}
