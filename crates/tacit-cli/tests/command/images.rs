use super::*;

/// Forty drawn scenes in the folder `album`.
fn with_album() -> Place {
    let place = Place::new();
    assert_eq!(place.json("data --task scenes --count 40 --out album")["count"], 40);
    place
}

#[test]
fn a_run_on_image_files_stands_alone() {
    let place = with_album();
    place.fails(2, "data --task scenes --out album", "not empty");
    let train = format!("train --method amvl --steps 6 {TINY} --out run --overwrite --data");
    place.json(&format!("{train} album"));
    // Its new images lie in the run that is replaced.
    let trained = place.json(&format!("{train} run/splits"));
    fs::rename(place.path("album/images/000001.png"), place.path("one.png")).unwrap();
    place.fails(2, &format!("{train} album/examples.jsonl"), "examples.jsonl, line 1: cannot read the image");
    place.fails(2, "data album/examples.jsonl", "000001.png");
    place.write("album/images/000001.png", &place.read("one.png")[..60]);
    let message = format!("line 1: the image {} is damaged", place.path("album/images/000001.png").display());
    place.fails(2, &format!("{train} album/examples.jsonl"), &message);
    fs::remove_dir_all(place.path("album")).unwrap();
    fs::rename(place.path("run"), place.path("moved")).unwrap();

    let evaluated = place.json("eval moved");
    for key in ["accuracy", "posterior_accuracy", "shuffled_accuracy", "paired_distance", "forward_kl_loss"] {
        assert!(evaluated[key].is_f64() && evaluated[key] == trained[key], "{key}: {evaluated}");
    }
    assert!(place.json("generate moved --prompt how --image one.png --set latent_temperature=1")["text"].is_string());
    place.fails(2, "generate moved --prompt how --image sums.jsonl", "no PNG, JPEG or WebP");
    place.fails(2, "generate moved --prompt how --thought", "leave --thought out");
    assert_eq!(place.json("train --resume moved --steps 7")["step"], 13);
}

#[test]
fn images_go_only_where_a_model_reads_them() {
    let place = with_album();
    place.json(&format!("train --method ntp --data sums.jsonl --steps 1 {TINY} --out blind"));
    place.fails(2, "generate blind --prompt how --image album/images/000001.png", "trained without images");
    place.fails(2, "eval blind --data album", "line 1: this example has an image");
    place.fails(2, "train --method ntp --data sums.jsonl --set encoder=patches", "no example has an image");
    place.json(&format!("train ntp-scenes --steps 1 {TINY} --set train_examples=8 --out sighted"));
    assert_eq!(place.json("eval sighted --data album")["examples"], 40);
    place.fails(2, "export sighted --to out", "reads images");
}

#[test]
fn a_model_that_has_learned_to_count_only_guesses_when_the_images_are_shuffled() {
    let easy = "--set questions=count --set cells=2 --set objects=3 --set side=16 --set train_examples=0 --set test_examples=200";
    let result = Place::new().json(&format!(
        "train ntp-scenes --steps 1200 --set layers=2 --set width=32 --set validation_examples=20 {easy}"
    ));
    assert!(
        result["accuracy"].as_f64().unwrap() > 0.75 && result["shuffled_accuracy"].as_f64().unwrap() < 0.55,
        "{result}"
    );
}

#[test]
fn plans_in_one_context_encode_an_image_once_for_each_setting() {
    let place = with_album();
    let eyes = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/encoders/dinov2");
    let context = tacit::Context::default();
    let features = |method: &str, grid: usize| {
        let recipe = tacit::Recipe::new(method).with_data(place.path("album"));
        let recipe = recipe.set("image.encoder", eyes.display()).set("image.grid", grid);
        let plan = tacit::Plan::new(&recipe.resolve(context.registry()).unwrap(), place.path("run"), &context).unwrap();
        plan.data().test()[0].prompt.image.clone().unwrap()
    };
    let [first, second, coarser] = [features("ntp", 2), features("amvl", 2), features("ntp", 1)];
    assert!(std::ptr::eq(first.values(), second.values()));
    assert_eq!([first.shape()[0], coarser.shape()[0]], [5, 2]);
}

#[test]
fn a_frozen_encoders_features_are_kept_and_its_weights_insisted_on() {
    let place = with_album().with_model("gpt2");
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/encoders/dinov2"), &place.path("eyes"));
    let trained = place
        .json("train --method amvl --model model --data album --steps 4 --set encoder=eyes --set grid=2 --out run");
    let checkpoint = String::from_utf8_lossy(&place.read("run/checkpoints/best.safetensors")).into_owned();
    assert!(checkpoint.contains("projector.up.weight") && checkpoint.contains("lora.up"));
    let evaluate = |flags: &str| {
        let output = place.command(&format!("eval run --json {flags}")).output().unwrap();
        let loss = serde_json::from_slice::<Value>(&output.stdout).unwrap()["loss"].clone();
        (loss, String::from_utf8(output.stderr).unwrap().contains("encoded again"))
    };
    assert_eq!(evaluate(""), (trained["test_loss"].clone(), false));

    fs::remove_file(place.path("run/features.safetensors")).unwrap();
    fs::rename(place.path("eyes"), place.path("moved")).unwrap();
    place.fails(2, "eval run", "--set image.encoder=FOLDER");
    assert_eq!(evaluate("--set encoder=moved"), (trained["test_loss"].clone(), true));
    let mut weights = place.read("moved/model.safetensors");
    *weights.last_mut().unwrap() ^= 1;
    place.write("moved/model.safetensors", weights);
    place.fails(2, "eval run --set encoder=moved", "not those that this run was trained with");
}
