use serde_json::json;
use tacit_backbone::Precision;

use crate::console::Answer;
use crate::device::{KINDS, description, present};

pub fn run() -> Answer {
    let mut text = String::new();
    let mut devices = Vec::new();
    let unbuilt = |feature: &str| format!("{feature:<8}not in this build; add --features {feature}\n");
    for (kind, is_built) in KINDS {
        let found = present(kind);
        if found.is_empty() {
            text += &if is_built { format!("{kind:<8}none found; check the driver\n") } else { unbuilt(kind) };
        }
        for (index, device) in found.iter().enumerate() {
            let name = if kind == "cpu" { kind.into() } else { format!("{kind}:{index}") };
            let description = description(device);
            let has_bf16 = Precision::Bf16.is_available(device);
            text += &format!("{name:<8}{description}; f32{}\n", if has_bf16 { " and bf16" } else { "" });
            devices.push(json!({"name": name, "description": description, "bf16": has_bf16}));
        }
    }
    text += &if cfg!(feature = "mpi") { "mpi     in this build\n".into() } else { unbuilt("mpi") };
    let features = KINDS[1..].iter().copied().chain([("mpi", cfg!(feature = "mpi"))]).filter(|feature| feature.1);
    Answer {
        text,
        json: json!({"devices": devices, "features": features.map(|feature| feature.0).collect::<Vec<_>>()}),
    }
}
