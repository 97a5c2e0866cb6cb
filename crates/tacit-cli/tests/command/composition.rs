use burn::prelude::*;
use tacit_amvl::{AmvlConfig, FORWARD_KL, RECONSTRUCTION};
use tacit_backbone::{Guests, Host};
use tacit_baselines::PauseConfig;
use tacit_core::{Decoding, Losses, Method, NEXT_TOKEN, Sequence, Step, View, parameters};
use tacit_dart::{Dart, DartConfig};
use tacit_lookahead::{Lookahead, LookaheadConfig, Placement};
use tacit_mutor::{MutorConfig, REGISTER};
use tacit_rl::GrpoConfig;
use tacit_testkit::{Rewarding, assert_close, backbone, batch, config, distance, perturbed, values, with_steps};

use super::*;

fn mutor(weight: f64, density: f64) -> MutorConfig {
    let mut mutor = MutorConfig::default();
    (mutor.weight, mutor.density, mutor.min_offset, mutor.max_offset) = (weight, density, 2, 2);
    mutor
}

fn amvl(slots: usize) -> AmvlConfig {
    let mut amvl = AmvlConfig::default();
    (amvl.slots, amvl.channels, amvl.warm_up, amvl.latent_temperature) = (slots, 3, false, 1.0);
    amvl
}

fn dart() -> Dart {
    let mut dart = DartConfig::default();
    (dart.silent_tokens, dart.rem_rank, dart.rem_alpha, dart.warm_up) = (2, 2, 2.0, false);
    perturbed(dart.init(backbone(&config()), 1).unwrap())
}

fn lookahead() -> Lookahead {
    let mut lookahead = LookaheadConfig::default();
    (lookahead.latents, lookahead.thoughts) = (2, 3);
    (lookahead.placement, lookahead.trigger_probability) = (Placement::Random, 0.5);
    lookahead.init(backbone(&config())).unwrap()
}

fn losses(model: &impl Method) -> Losses {
    let mut step = Step::training(3, 0);
    step.progress = 1.0;
    model.loss(&with_steps(), &mut step).unwrap()
}

fn total(model: &impl Method) -> f64 {
    values(losses(model).total().unwrap())[0]
}

macro_rules! on_each_host {
    ($check:ident) => {
        $check(PauseConfig::default().init(backbone(&config()), 1).unwrap());
        $check(lookahead());
        $check(dart());
        $check(amvl(2).init(backbone(&config()), 1).unwrap());
        $check(dart().with(amvl(2).latents(dart().backbone(), 1).unwrap()).unwrap());
    };
}

#[test]
fn a_part_with_no_weight_and_no_slots_leaves_the_others_loss_unchanged() {
    fn check(host: impl Host) {
        assert_eq!(
            total(&host.clone().with(mutor(0.0, 0.0).registers(host.backbone(), 1).unwrap()).unwrap()),
            total(&host)
        );
    }
    on_each_host!(check);
    let mut nothing = amvl(0);
    (nothing.forward_weight, nothing.reverse_weight) = (0.0, 0.0);
    assert_eq!(total(&dart().with(nothing.latents(dart().backbone(), 1).unwrap()).unwrap()), total(&dart()));
}

#[test]
fn registers_add_their_loss_and_no_slot_of_the_host_sees_them() {
    fn check(host: impl Host) {
        let pair = host.clone().with(mutor(0.25, 1.0).registers(host.backbone(), 1).unwrap()).unwrap();
        let (own, both) = (losses(&host), losses(&pair));
        own.terms().iter().for_each(|term| assert_close(&[both.value(term.name)], &[own.value(term.name)]));
        // Answers of 6, 2 and 5 tokens have 5, 1 and 4 that lie two places past an anchor.
        assert!(both.terms().iter().any(|term| term.name == REGISTER && term.count == 10));
        assert_close(&[total(&pair)], &[0.75 * total(&host) + 0.25 * both.value(REGISTER)]);
        let gradients = parameters::gradients(&pair, both.total().unwrap().backward());
        assert!(gradients.iter().any(|(name, _)| name == "registers") && gradients[0].0 == "backbone.tokens");
    }
    on_each_host!(check);
    tacit_testkit::check_gradients(
        &lookahead().with(mutor(0.5, 1.0).registers(lookahead().backbone(), 1).unwrap()).unwrap(),
    );
}

#[test]
fn the_first_register_follows_the_hosts_slots() {
    let pair = dart().with(mutor(0.5, 1.0).registers(dart().backbone(), 1).unwrap()).unwrap().valid();
    let views = pair.views(&Sequence::new(vec![4, 1], vec![7, 8]), &Decoding::greedy(1)).unwrap();
    let Some(View::Attention(slots)) = views.last() else { panic!("{views:?}") };
    // The prompt, the answer's first token, two silent tokens, the separator, and the register.
    let (register, seen) = (slots[6], slots.iter().map(|slot| slots[6].sight.sees(&slot.sight)).collect::<Vec<_>>());
    assert_eq!(seen, [true, true, false, true, true, true, false]);
    assert_eq!((register.position, register.target.unwrap().token), (5, 8));
}

#[test]
fn registers_on_darts_written_path_are_mutors_on_the_written_chain() {
    let mut chains = with_steps();
    for sequence in &mut chains {
        sequence.answer.splice(0..0, sequence.steps.concat().into_iter().chain([1]));
    }
    for warm_up in [true, false] {
        let mut settings = DartConfig::default();
        (settings.written_add_ons, settings.drop_last_step, settings.warm_up) = (true, false, warm_up);
        let host = perturbed(settings.init(backbone(&config()), 1).unwrap());
        let pair = host.clone().with(mutor(0.25, 1.0).registers(host.backbone(), 1).unwrap()).unwrap();
        let alone = mutor(0.25, 1.0).init(host.backbone().clone(), 1).unwrap();
        let register = alone.loss(&chains, &mut Step::training(3, 0)).unwrap().value(REGISTER);
        assert_close(&[total(&pair)], &[0.75 * total(&host) + 0.25 * register]);
    }
}

#[test]
fn dart_with_latents_trains_on_the_posterior_and_answers_from_the_prior() {
    let pair = perturbed(dart().with(amvl(2).latents(dart().backbone(), 1).unwrap()).unwrap());
    let (trained, measured) = (losses(&pair), pair.loss(&with_steps(), &mut Step::evaluation()).unwrap());
    assert!(trained.value(RECONSTRUCTION) > 0.0 && trained.value(FORWARD_KL) > 0.0 && trained.value(NEXT_TOKEN) == 0.0);
    let (mut settings, prompts) = (amvl(2), [batch()[0].prompt.tokens.clone()]);
    settings.latent_temperature = 0.0;
    let calm = perturbed(dart().with(settings.latents(dart().backbone(), 1).unwrap()).unwrap());
    let states = |batch: &[Sequence]| calm.states(&Guests::default(), batch, &Decoding::greedy(0)).unwrap();
    let tokens: Vec<_> = batch().into_iter().flat_map(|sequence| sequence.answer).collect();
    let unaided = calm.backbone().log_probabilities(states(&batch()), &tokens).mean().neg();
    assert_close(&[measured.value(NEXT_TOKEN)], &values(unaided));

    let first = |answer: Vec<usize>| values(states(&[Sequence::new(prompts[0].clone(), answer)]).narrow(0, 0, 1));
    assert_close(&first(vec![2, 3, 0]), &first(vec![9, 9, 9, 0]));
    let without = dart().states(&Guests::default(), &batch()[..1], &Decoding::greedy(0)).unwrap().narrow(0, 0, 1);
    assert!(distance(&first(vec![2, 0]), &values(without)) > 1e-2);
    assert!(lookahead().with::<tacit_amvl::Latents>(amvl(2).latents(lookahead().backbone(), 1).unwrap()).is_err());
}

#[test]
fn grpo_scores_each_hosts_answers_as_they_were_sampled() {
    fn check(host: impl Host) {
        let model = GrpoConfig::default().after(host.clone()).unwrap();
        assert_eq!(total(&model), total(&host), "the first stage is the host's own");
        let losses = model.loss(&batch(), &mut Rewarding::VARIED.step(1)).unwrap();
        assert!(losses.figure("ratio_drift").unwrap() < 1e-3, "{:?}", losses.figure("ratio_drift"));
        let gradients = parameters::gradients(&model, losses.total().unwrap().backward());
        assert_eq!(gradients.len(), parameters::trainable(&model).len(), "the gradient reaches the thinking");
        tacit_testkit::check_rollouts_ignore_answers(&model);
    }
    on_each_host!(check);
}

/// Pairs that the page's table marks "yes" must train, evaluate and generate, and all others be refused.
#[test]
fn the_manuals_table_of_pairs_is_true() {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/composition.md")).unwrap();
    let cells = |line: &str| line.split('|').map(|cell| cell.trim().trim_matches('`').to_owned()).collect::<Vec<_>>();
    let mut table =
        page.lines().skip_while(|line| !line.starts_with("| With")).take_while(|line| line.starts_with('|')).map(cells);
    let (columns, rows): (_, Vec<_>) = (table.next().unwrap(), table.collect());
    let says_yes = |a: &str, b: &str| {
        rows.iter().any(|row| row[1] == a && columns.iter().zip(row).any(|cell| cell.0 == b && cell.1 == "yes"))
    };
    let (place, mut combined) = (Place::new(), 0);
    let listed = place.json("recipes");
    let methods = listed["recipes"].as_array().unwrap().iter().map(|recipe| recipe["method"].as_str().unwrap());
    let methods: std::collections::BTreeSet<_> = methods.filter(|method| !method.contains('+')).collect();
    for (a, b) in methods.iter().flat_map(|a| methods.range::<&str, _>(a..).map(move |b| (a, b))) {
        assert!(page.contains(&format!("`{a}`")) && says_yes(a, b) == says_yes(b, a), "{a} and {b}");
        let train = format!("train --method {a}+{b} --task arithmetic --steps 2 {TINY} --out run --overwrite");
        if !says_yes(a, b) {
            place.fails(2, &train, "cannot be combined: ");
            continue;
        }
        let (trained, evaluated) = (place.json(&train), place.json("eval run"));
        assert_eq!(trained["test_loss"], evaluated["loss"], "{a}+{b}");
        assert_eq!([a, b].contains(&&"mutor"), evaluated["register_loss"].is_f64(), "{a}+{b}");
        assert_eq!([a, b].contains(&&"grpo"), evaluated["start_accuracy"].is_f64(), "{a}+{b}: {evaluated}");
        assert!(place.json("generate run --prompt 1")["text"].is_string());
        combined += 1;
    }
    assert_eq!(combined, 11);
    place.json(&format!("train --method grpo+mutor+dart+amvl --task arithmetic --steps 2 {TINY} --out all"));
    place.fails(2, "export all --to exported", "own inference code");
    place.json(&format!("train dart+mutor-arithmetic --steps 2 {TINY} --out pair"));
    let has_pairs_preset = |recipe: &str| place.text(&format!("recipes {recipe}")).contains("written_add_ons = true");
    assert!(has_pairs_preset("dart+mutor-arithmetic") && !has_pairs_preset("dart-arithmetic"));
    place.json("export pair --to exported");
}

#[test]
fn l2d_trains_beside_the_frozen_backbone_of_a_mutor_run() {
    let place = Place::new().with_model("gpt2");
    let tuned = "--data sums.jsonl --model model --batch-size 2 --set eval.max_tokens=6";
    for base in [&format!("--task star {TINY}"), &format!("--data sums.jsonl {TINY}"), tuned] {
        place.json(&format!("train --method mutor {base} --steps 20 --set warmup_steps=0 --out base --overwrite"));
        let trained = place.json(
            "train --method l2d --model base --steps 3 --batch-size 2 --set eval.max_tokens=6 --out path --overwrite",
        );
        let own = place.json("eval base --predictions base.out");
        fs::remove_dir_all(place.path("base")).unwrap();
        let beside = place.json("eval path --set evaluations=1 --predictions path.out");
        assert!(trained["step"] == 3 && place.read("base.out") == place.read("path.out"), "{base}");
        assert!(
            (own["next_token_loss"].as_f64().unwrap() - beside["next_token_loss"].as_f64().unwrap()).abs() < 1e-5,
            "{base}"
        );
    }
    place.json(&format!("train --method ntp --data sums.jsonl --steps 1 {TINY} --out plain"));
    place.write("copy.jsonl", place.read("sums.jsonl"));
    let wider = "train --method l2d --model plain --data copy.jsonl --steps 1 --set held_out=0.3";
    let log = String::from_utf8(place.command(wider).output().unwrap().stderr).unwrap();
    assert!(log.contains("also in the training data"), "{log}");
    place.fails(2, "train --method l2d --model path", "does not answer without l2d");
}
