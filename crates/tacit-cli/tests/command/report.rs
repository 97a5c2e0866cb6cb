use super::*;

#[test]
fn a_report_joins_seeds_and_keeps_the_users_text_as_text() {
    let (place, hostile) = (Place::new(), "</pre><script>alert(1)</script>{{7*7}}");
    let row =
        |number| format!("{}\n", serde_json::json!({"prompt": format!("{hostile} {number}"), "answer": "<b>\" x"}));
    place.write("hostile.jsonl", (0..40).map(row).collect::<String>());
    for (method, seed, run) in [("lookahead", 1, "<i>"), ("lookahead", 2, "second"), ("ntp", 1, "plain")] {
        place.json(&format!("train --method {method} --data hostile.jsonl --steps 20 {TINY} --seed {seed} --set tokenizer=word --out {run}"));
    }
    place.json("report <i> second plain --to page.html");
    let page = String::from_utf8(place.read("page.html")).unwrap();
    assert!(["<script", "<b>", "<i>", "src=\"http", "href="].iter().all(|markup| !page.contains(markup)));
    for shown in [
        "&lt;script&gt;alert(1)",
        "{{7*7}}",
        "&lt;i&gt; (lookahead)",
        " ± ",
        "latent loss",
        "latent step 3",
        "against latency",
    ] {
        assert!(page.contains(shown), "{shown}");
    }
    assert_eq!(page.matches("<details").count(), 2, "two seeds are one row");

    copy(&place.path("plain"), &place.path("twin"));
    place.json("report plain twin ./plain --to page.html");
    assert_eq!(
        String::from_utf8(place.read("page.html")).unwrap().matches("<details").count(),
        2,
        "one seed is not two"
    );

    place.fails(2, "report plain --to plain/recipe.toml", ".html");
    place.fails(2, "report digits --to page.html", "neither a run nor a finished suite");
    // A run that cannot be opened still has its table and curves.
    fs::remove_dir_all(place.path("plain/checkpoints")).unwrap();
    place.json("report plain --to page.html");
    assert!(String::from_utf8(place.read("page.html")).unwrap().contains("has no checkpoint"));
}
