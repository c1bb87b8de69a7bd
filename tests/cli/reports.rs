//! Comparisons, and the reports that commands write.

use crate::common::{Sandbox, has_python_module};

const COMPARE: &str = "--data sample.pack --games 10 --nodes 100 --movetime 1";

#[test]
fn twins_are_too_close_to_call_and_an_untrained_model_comes_last() {
    let sandbox = Sandbox::new();
    sandbox.ok("train starter --data sample.pack --steps 0 --out =untrained");
    sandbox.write("broken.toml", "nonsense");
    let command = format!("compare =untrained builtin broken.toml builtin {COMPARE} --out out");
    let result = sandbox.json(&command);
    assert!(result["verdict"].as_str().unwrap().contains("too close to call"), "{result}");
    let rows = result["rows"].as_array().unwrap();
    assert_eq!((&rows[2]["name"], &rows[3]["name"]), (&"=untrained".into(), &"broken".into()));
    for (key, sign) in [
        ("validation_loss", -1.0),
        ("move_agreement", 1.0),
        ("elo_equal_nodes", 1.0),
        ("elo_equal_time", 1.0),
    ] {
        assert!(
            sign * (rows[1][key].as_f64().unwrap() - rows[2][key].as_f64().unwrap()) > 0.0,
            "{key}"
        );
    }
    assert!(rows[3]["error"].as_str().unwrap().contains("line 1"));
    assert!(
        String::from_utf8(sandbox.read("out/comparison.csv")).unwrap().contains("\n'=untrained,")
    );
    // Games on the clock never repeat, so these were remembered.
    assert_eq!(sandbox.json(&command)["rows"], result["rows"]);
}

#[test]
fn a_sweep_makes_candidates_and_generates_its_data() {
    let arguments = "starter --sweep 'model.network.hidden=[],[2,2]' --seeds 2 --data-games 100 --steps 2 --games 2 --nodes 20 --movetime 1";
    let result = Sandbox::new().json(&format!("compare {arguments}"));
    let mut rows: Vec<_> = result["rows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| {
            (
                row["name"].as_str().unwrap(),
                row["parameters"].as_u64().unwrap(),
                row["models"].as_array().unwrap().len(),
            )
        })
        .collect();
    rows.sort_unstable();
    assert_eq!(rows, [("starter hidden=[2,2]", 54_891, 2), ("starter hidden=[]", 54_817, 2)]);
}

#[cfg(unix)]
#[test]
fn every_report_shows_its_charts_offline_and_names_stay_text() {
    let sandbox = Sandbox::new();
    if !crate::common::has_program("chromium") {
        return;
    }
    sandbox.ok(
        "run --generations 2 --set selfplay.games=40 --set selfplay.test_games=2 --out <script>",
    );
    sandbox.ok("train td-v2 --data sample.pack --steps 20 --out td");
    sandbox.ok(&format!("compare <script> linear {COMPARE} --steps 5 --out compared"));
    sandbox.ok("study nonlinearity td --out <script>/study");
    for (folder, charts, heat_maps) in
        [("<script>", 7, 6), ("td", 6, 0), ("compared", 4, 0), ("<script>/study", 15, 4)]
    {
        // The browser's own errands fail at once; the page's would be logged as console errors.
        let address = format!("file://{}/report.html", sandbox.path(folder).display());
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--user-data-dir=profile",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ];
        // Chromium does not start as root with its sandbox.
        flags.extend((sandbox.tool("id", &["-u"]).stdout == "0\n").then_some("--no-sandbox"));
        flags.extend(["--enable-logging=stderr", "--dump-dom", &address]);
        let output = sandbox.tool("chromium", &flags);
        let page = output.stdout;
        let log = output.stderr;
        assert!(
            page.matches("<svg").count() >= charts && page.contains("<polyline"),
            "{folder}\n{log}"
        );
        assert_eq!(page.matches("class=\"heat\"").count(), heat_maps, "{folder}");
        assert!(!log.contains("CONSOLE"), "{log}");
        assert!(
            ["<script", " src=", "href=\"http", "url("].iter().all(|loader| !page.contains(loader)),
            "{folder}"
        );
        assert!(folder == "td" || page.contains("&lt;script&gt;"), "{folder}");
    }
}

#[test]
fn tensorboard_reads_the_same_numbers_as_metrics_jsonl_has() {
    let sandbox = Sandbox::new();
    if !has_python_module("tensorboard") {
        return;
    }
    for step in [150, 300] {
        sandbox.ok(&format!(
            "train starter --data sample.pack --batch 64 --steps 300 --stop-after {step} --out run"
        ));
    }
    let script = r#"
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
for scalar in EventAccumulator("run").Reload().Scalars("train/loss"): print(scalar.step, scalar.value)"#;
    let scalars = sandbox.tool("python3", &["-c", script]).succeeded().stdout;
    let found: Vec<(f64, f32)> = scalars
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(step, loss)| (step.parse().unwrap(), loss.parse().unwrap()))
        .collect();
    let [steps, losses] = ["step", "loss"].map(|key| sandbox.metrics("run", "train", key));
    assert_eq!(
        found,
        steps.into_iter().zip(losses.into_iter().map(|loss| loss as f32)).collect::<Vec<_>>()
    );
}
