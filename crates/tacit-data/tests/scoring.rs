//! Which predictions count as right.

use serde_json::json;
use tacit_core::Example;
use tacit_data::{Rouge, Scoring};

#[track_caller]
fn judge(example: &Example, right: &[&str], wrong: &[&str]) {
    let misjudged = |texts: &[&str], verdict| -> Vec<String> {
        texts.iter().filter(|text| Scoring::Auto.accepts(example, text) != verdict).map(|&text| text.into()).collect()
    };
    let [refused, accepted] = [misjudged(right, true), misjudged(wrong, false)];
    assert!(
        refused.is_empty() && accepted.is_empty(),
        "{}: refused {refused:?}, accepted {accepted:?}",
        example.answer
    );
}

#[track_caller]
fn check(answer: &str, right: &[&str], wrong: &[&str]) {
    judge(&Example::new("?", answer), right, wrong);
}

#[test]
fn numbers_are_compared_by_value() {
    check(
        "1,000",
        &["1000", " 1000.0", "$1,000.00", "1e3", "10^3", r"1\,000", "1 thousand", "1 000"],
        &["100", "1.000", "10,00", "-1000", ""],
    );
    check("-0.50", &["-.5", "−0.5", "-$0.50", r"-\frac12", "-1/2"], &["0.5", "3-0.5"]);
    check(
        "0.75",
        &["3/4", r"\dfrac{6}{8}", "75%", "7.5e-1", r"7.5 \times 10^{-1}", "¾"],
        &["3", "4", "75", "0.7500001"],
    );
    check("1/3", &["0.333333", "0.3333333333"], &["0.33", "0.3334"]);
    check("0.3", &["0.30000000000000004"], &["0.31"]);
    check("2.5", &["2 1/2", r"2\frac{1}{2}", "5/2"], &["1"]);
    check("40%", &["40", "0.4", "40 percent", r"40\%"], &["4"]);
    check("0", &["0.0", "-0"], &["2.5e-20", "1e-999999", "1/0", "0/0"]);
    check("12345678901234567890", &["12,345,678,901,234,567,890"], &["12345678901234567891"]);
    assert!(!Scoring::Exact.accepts(&Example::new("?", "1000"), "1,000"));
}

#[test]
fn an_expression_is_never_right_by_its_last_digit() {
    let formulas = [
        "1/2",
        r"5\sqrt{2}",
        "sqrt(2)",
        "x^2",
        "x + 2",
        "3 + 2",
        "10^2",
        r"\frac{1}{2}",
        "1:2",
        "x_2",
        "9 9 2",
        "1, 2",
        "x > 2",
        "2x",
        r"2\pi",
        "2 million",
        "1 / 2",
    ];
    for formula in formulas {
        check(
            "2",
            &[],
            &[
                formula,
                &format!("So we get {formula}."),
                &format!("The answer is ${formula}$"),
                &format!(r"\boxed{{{formula}}}"),
            ],
        );
    }
    check("5", &["3 + 2"], &["2.5e-05"]);
    judge(&Example::new("What is 6 * 7?", "42"), &["6 * 7 = 42"], &["6*7"]);
}

#[test]
fn units_are_left_out_unless_they_differ() {
    check(
        "12",
        &["12 cm^2", "12cm²", r"12 \text{ cm}^2", "The area is 12 m^2.", r"12^\circ", "12 eggs per day", "x = 12"],
        &["2", "12 squared"],
    );
    check("12 cm", &["12", "12.0 centimetres"], &["12 m", "It is 12 km long."]);
    check("2 dogs", &["2"], &["2 cats"]);
}

#[test]
fn the_final_answer_is_the_one_that_is_marked() {
    check(
        "7",
        &[r"\boxed{7} after 2 tries", r"\boxed{3}, no wait: \boxed{7}", "<answer>7</answer> 2"],
        &[r"\boxed{2} of 7", r"\boxed{2} or \boxed{7}"],
    );
    check("2.5", &[r"$\boxed{5/2}$ or $\boxed{2.5}$"], &[]);
    let loose =
        ["So she makes 98 x $3 = $294 on eggs.", "$147/day * 2 days = $294/week", "Total:2(147)=294 bees", "２９４"];
    check("294", &loose, &["294 x 2 = 588", "So x >= 294"]);
    check("1250", &[r"\boxed{1{,}250}"], &[]);
    check(
        "18",
        &[
            "#### 18\nNext: 3 + 2",
            "The answer is 18 dollars for 3 days.",
            "**Answer:** 18",
            "So 2 * 9 = 18.",
            "She has **18** left.",
            "答案是18个",
        ],
        &["#### 2\n18", "18 or 2"],
    );
    check(
        "Oslo",
        &["<think>hm</think>\nOslo", "The answer is Oslo.", r"\boxed{\text{Oslo}}"],
        &["<think>Oslo", "<think>Oslo</think>Bern", "Not Oslo"],
    );
    check("<think>Six sevens.</think> It is \\boxed{42}.", &["42"], &["6"]);
}

#[test]
fn latex_is_compared_by_what_it_means() {
    check(r"\frac{3}{4}", &[r"\boxed{\frac{3}{4}}", "0.75"], &["4", r"\frac{4}{3}"]);
    check(r"2\sqrt{2}", &[r"\sqrt8", "2.828427"], &["2", "2.83"]);
    check("x^2+2x+1", &["(x+1)^2"], &["(y+1)^2", "1"]);
    check(r"\left( 3, \frac{\pi}{2} \right)", &[r"(3,\pi/2)"], &[r"(\pi/2,3)", r"[3,\pi/2)"]);
    check(r"(-\infty, 2) \cup (3, \infty)", &[r"(3,\infty)\cup(-\infty,2)"], &[r"(3,\infty)"]);
    check("x = 5", &["5", "5 = x"], &["y = 5"]);
    check("1,-2", &[r"\boxed{-2, 1}"], &["-2", "1"]);
    check(
        r"\begin{pmatrix} 1/2 \\ 3 \end{pmatrix}",
        &[r"\begin{pmatrix}0.5\\3\end{pmatrix}"],
        &[r"\begin{pmatrix}0.5&3\end{pmatrix}"],
    );
}

#[test]
fn what_only_looks_like_mathematics_is_text() {
    check("Tom is a wumpus.", &[" Tom  is a wumpus.\n"], &["Tom is a wumpus", "tom is a wumpus."]);
    check("1 2 3", &["1 2 3"], &["3", "9 9 3"]);
    check("2020-01-05", &["The answer is 2020-01-05."], &["2019-01-04", "2014"]);
    check("( 7 + 3 ) * 2", &[], &["20"]);
    check("3,5,7", &["3, 5, 7"], &["7,5,3"]);
    check("on", &[], &["no"]);
}

#[test]
fn a_choice_is_named_or_written_out() {
    let mut example = Example::new("?", "B");
    example.choices = vec!["a cat".into(), "a dog".into()];
    let right = [
        "B",
        "(b)",
        "B. a dog",
        "A dog",
        "The answer is B.",
        "Answer: (B) since it barks",
        "B is correct",
        "The correct option is (B).",
        r"\boxed{B}",
        "The answer is a dog.",
    ];
    judge(&example, &right, &["A", "a cat", "Both", "C", "", "The answer is B or A", "The answer is A, not B."]);
    check("(B)", &["B", "The answer is (B)."], &["A", "b"]);
}

#[test]
fn any_accepted_answer_is_right_and_a_call_is_its_name_and_arguments() {
    let mut example = Example::new("?", "UK");
    example.other_answers = vec!["Britain".into()];
    judge(&example, &["UK", "Britain"], &["France"]);
    example.tool_calls = vec![json!({"function": {"name": "tide", "arguments": {"port": "north", "day": 1}}})];
    let call = r#"{"name": "tide", "parameters": {"day": 1, "port": "north"}}"#;
    judge(
        &example,
        &[call, &format!("<tool_call>\n{call}\n</tool_call>")],
        &["UK", &call.replace('1', "2"), &call.repeat(2)],
    );
}

#[test]
fn an_expression_past_the_limits_has_no_value() {
    let nested = |depth| format!("{}7{}", "(".repeat(depth), ")".repeat(depth));
    let long = |terms| format!("7{}", "+0".repeat(terms));
    check(
        "7",
        &[&nested(20), &long(400)],
        &[&nested(40), &long(600), "9^9^9^9", &"\\boxed{".repeat(50_000), &"-".repeat(900)],
    );
}

#[test]
fn answers_of_one_value_get_one_vote() {
    let vote = |text| Scoring::Auto.canonical(&Example::new("?", "1"), text);
    assert_eq!(vote("1/2"), vote(r"So \boxed{0.50}"));
    assert_ne!(vote("1/2"), vote("2"));
    assert_eq!(vote("no idea"), None);
}

#[test]
fn rouge_has_the_values_worked_out_by_hand() {
    // Of 6 and 5 words, 4 are shared, and 3 of them in order. Of 5 and 4 pairs, 2 are shared.
    let rouge =
        Rouge::new(&Example::new("?", "The cat sat on the mat."), "<think>x</think>on THE mat, cat slept").unwrap();
    assert_eq!([rouge.rouge_1, rouge.rouge_2, rouge.rouge_l], [8.0 / 11.0, 4.0 / 9.0, 6.0 / 11.0]);
    assert_eq!(Rouge::new(&Example::new("?", "a"), "").unwrap(), Rouge::default());
    assert!(Rouge::new(&Example::new("?", "a"), &"b ".repeat(20_001)).is_err());
}
