//! A flag takes effect, or Keiko says that it does not.

use crate::common::Sandbox;

#[test]
fn a_flag_without_effect_gets_a_warning_and_the_command_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.ok("convert sample.pack --max-ply 12 --out a.hcpe");
    sandbox.write("unscored.sfen", "startpos moves 7g7f resign");
    for (command, flag) in [
        ("selfplay --games 1 --nodes 10 --out a --option2 Threads=2", "--option2"),
        ("selfplay --games 1 --nodes 10,20 --out b", "second limit"),
        ("match random random --games 2 --option1 Threads=2", "--option1"),
        ("match random random --games 2 --nodes 10", "--nodes"),
        ("match random material --games 2 --nodes 10 --time-margin 5", "--time-margin"),
        ("match random material --games 2 --nodes 10 --hang-timeout 5", "--hang-timeout"),
        ("convert a.hcpe --out a.psv --min-ply 16", "--min-ply"),
        ("convert a.hcpe --out b.psv --min-moves 16", "--min-moves"),
        ("convert unscored.sfen --out c.psv --max-score 16", "--max-score"),
        ("convert a.hcpe --out d.psv --memory 16", "--memory"),
        ("convert a.hcpe --out e.psv --seed 16", "--seed"),
        ("convert sample.pack --out a.csa --keep-unfinished", "--keep-unfinished"),
        ("convert unscored.sfen --out a.sfen --rescore material", "--rescore"),
        ("inspect builtin --strict", "--strict"),
        ("inspect sample.pack --buckets k3k3", "--buckets"),
        ("convert a.hcpe --out f.psv --buckets k3k3", "--buckets"),
        ("match random builtin --games 2 --nodes 10 --buckets k3k3", "--buckets"),
        ("eval material --float", "--float"),
        ("mate solve --predictor builtin", "--predictor"),
    ] {
        sandbox.run(command).warned(&[flag, "no effect"]);
    }
}

#[test]
fn flags_that_take_effect_get_no_warning() {
    let sandbox = Sandbox::new();
    for command in [
        "selfplay --games 1 --opponent material --nodes 10,20 --out a --option2 Contempt=2 --seed 1",
        "match random material --games 2 --movetime 1 --time-margin 5000 --resign-score 900",
        "convert sample.pack --out a.psv --min-ply 16 --min-moves 30 --max-score 500 --shuffle --seed 1 --memory 9",
        "eval builtin --float",
    ] {
        sandbox.run(command).did_not_warn();
    }
}
