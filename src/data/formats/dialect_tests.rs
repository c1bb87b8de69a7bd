//! One game, as each program of the field writes it.

use super::tests::{only_game, parse};
use super::*;
use crate::shogi::{Color, Ending, Reason, setup};

const MOVES: &str = "startpos moves 7g7f 3c3d 8h2b+ 3a2b B*4e 6a5b";
const KIF: [&str; 6] =
    ["７六歩(77)", "３四歩(33)", "２二角成(88)", "同　銀(31)", "４五角打", "５二金(61)"];
const KI2: &str = "▲７六歩△３四歩▲２二角成△同　銀▲４五角△５二金右";
const CSA: &str = "PI\n+\n+7776FU\n-3334FU\n+8822UM\n-3122GI\n+0045KA\n-6152KI\n";

/// The game with move `number` written as `text`, and then the lines of `closing`. Move n is on line n + 1.
fn kif_with(number: usize, text: &str, closing: &str) -> String {
    let line = |(at, usual): (usize, &str)| {
        format!("{at:4} {}   ( 0:01/00:00:0{at})\n", if at == number { text } else { usual })
    };
    format!("手合割：平手\n{}{closing}", (1..).zip(KIF).map(line).collect::<String>())
}

/// The location of the one error that `text` gives.
fn skipped_at(format: Format, text: &str) -> String {
    match &parse(format, text)[..] {
        [Err(error)] => error.location.clone(),
        other => panic!("{text}\n{other:?}"),
    }
}

#[test]
fn each_spelling_of_a_move_gives_the_whole_game() {
    let spellings = [
        (1, "76歩(77)"),
        (1, "７６歩（７７）"),
        (1, "▲７六歩"),
        (3, "２二角成"),
        (4, "仝　銀(31)"),
        (4, "同銀(31)"),
        (4, "２二同銀"),
        (5, "４五角"),
        (5, "４五角(00)"),
        (6, "☖５二金右"),
        (6, "５二金不成(61)"),
    ];
    for (number, text) in spellings {
        assert_eq!(
            only_game(kif::FORMAT, &kif_with(number, text, "")).replay().to_usi(),
            MOVES,
            "{text}"
        );
    }
}

#[test]
fn a_game_that_is_not_whole_is_skipped_with_its_line() {
    for text in [
        "５二金",
        "５二銀(61)",
        "５二",
        "５二金(61)です",
        "パス",
        "５二金(61) 詰めろ",
        "▲５二金(61)",
    ] {
        assert_eq!(skipped_at(kif::FORMAT, &kif_with(6, text, "   7 投了\n")), "line 7", "{text}");
    }
    let whole = kif_with(0, "", "");
    let without =
        |word| whole.lines().filter(|line| !line.contains(word)).collect::<Vec<_>>().join("\n");
    assert_eq!(skipped_at(kif::FORMAT, &without("３四歩")), "line 3");
    assert_eq!(skipped_at(kif::FORMAT, &without("７六歩")), "line 2");
    assert_eq!(skipped_at(kif::FORMAT, &kif_with(0, "", "   8 投了\n")), "line 8");
    assert_eq!(skipped_at(kif::FORMAT, &kif_with(0, "", "まで7手で先手の勝ち\n")), "line 8");
    assert_eq!(skipped_at(kif::FORMAT, &kif_with(0, "", "これで詰めろ\n")), "line 8");
    assert_eq!(skipped_at(usi::FORMAT, "7g7f 3c3d"), "line 1");
    assert_eq!(skipped_at(csa::FORMAT, &format!("{CSA}T1 +4534KA")), "line 9");
    assert_eq!(skipped_at(kif::FORMAT, &kif_with(3, "中断", "")), "line 5");
    assert_eq!(skipped_at(ki2::FORMAT, "▲７六歩 △３四歩\n２二？ △同　銀\n"), "line 2");
    assert_eq!(skipped_at(csa::FORMAT, &format!("{CSA}%MATTA\n+4534KA\n%TORYO")), "line 10");
    assert_eq!(skipped_at(csa::FORMAT, &CSA.replace("+0045KA", "-0045KA")), "line 7");
}

#[test]
fn each_closing_gives_its_ending() {
    let black = |reason| Ending::win(Color::BLACK, reason);
    let white = |reason| Ending::win(Color::WHITE, reason);
    let kif_closings = [
        ("   7 投了", white(Reason::Resignation)),
        ("   7 投了\nまで6手で先手の勝ち", black(Reason::Resignation)),
        ("   7 Time-up", white(Reason::TimeLoss)),
        ("*時間切れにて終局", white(Reason::TimeLoss)),
        ("*接続切れにて終局\n   7 投了", white(Reason::TimeLoss)),
        ("   7 接続切れ\nまで6手で先手の勝ち", black(Reason::TimeLoss)),
        ("まで6手で時間切れにより後手の勝ち", white(Reason::TimeLoss)),
        ("   7 勝ち宣言", black(Reason::Declaration)),
        ("   7 宣言勝ち\nまで6手で先手の勝ち", black(Reason::Declaration)),
        ("まで6手で先手の反則負け", white(Reason::IllegalMove)),
        ("   7 ５五歩打\n   8 反則負け", white(Reason::IllegalMove)),
        ("   7 千日手\nまで6手で千日手", Ending::draw(Reason::Repetition)),
        ("   7 封じ手", Ending::UNFINISHED),
        ("   7 持将棋\nまで8手で持将棋", Ending::draw(Reason::Impasse)),
        ("   7 終局 （ 0:01/00:00:01）\nまで6手で後手の勝ち", white(Reason::Resignation)),
        ("   7 投了\n変化：6手\n手数----指手--\n   6 ４二玉(51)", white(Reason::Resignation)),
        ("   7 投了\n\n変化：6手\n   6 ４二玉(51)\n   7 中断", white(Reason::Resignation)),
    ];
    let csa_closings = [
        ("%TORYO\n#RESIGN\n#SENTE_WIN", black(Reason::Resignation)),
        ("#TIME_UP\n#GOTE_WIN", white(Reason::TimeLoss)),
        ("%KACHI\n#JISHOGI", black(Reason::Declaration)),
        ("%KACHI\n'summary:illegal kachi:a lose:b win", white(Reason::IllegalMove)),
        ("%JISHOGI\n'summary:max_moves:a draw:b draw", Ending::draw(Reason::MoveLimit)),
        ("%TORYO,'selfplay,limit=0.1", white(Reason::Resignation)),
    ];
    let in_kif =
        kif_closings.map(|(closing, ending)| (kif::FORMAT, kif_with(0, "", closing), ending));
    let in_csa =
        csa_closings.map(|(closing, ending)| (csa::FORMAT, format!("{CSA}{closing}"), ending));
    let others = [
        (ki2::FORMAT, format!("{KI2}▲５五歩\nまで7手で後手の反則勝ち"), white(Reason::IllegalMove)),
        (ki2::FORMAT, format!("{KI2} 投了"), white(Reason::Resignation)),
        (ki2::FORMAT, format!("{KI2}(封じ手)"), Ending::UNFINISHED),
        (
            ki2::FORMAT,
            format!("{} まで6手で後手の勝ち", KI2.trim_start_matches('▲')),
            white(Reason::Resignation),
        ),
        (
            ki2::FORMAT,
            KI2.replace("△同", "\n*前局は時間切れにて終局\n△同") + " ▲投了",
            white(Reason::Resignation),
        ),
        (usi::FORMAT, format!("{MOVES} P*5e foul"), white(Reason::IllegalMove)),
        (usi::FORMAT, MOVES.replace("startpos ", "") + " resign", white(Reason::Resignation)),
    ];
    for (format, text, ending) in in_kif.into_iter().chain(in_csa).chain(others) {
        let game = only_game(format, &text);
        assert_eq!((game.replay().to_usi(), game.ending), (MOVES.into(), ending), "{text}");
    }
}

#[test]
fn a_handicap_is_known_or_refused() {
    for name in ["二枚落ち", "二枚落", "2枚落ち"] {
        let game = only_game(ki2::FORMAT, &format!("手合割：{name}\n△６二銀"));
        assert!(
            setup::to_sfen(&game.start)
                .starts_with("lnsgkgsnl/9/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w")
        );
    }
    assert_eq!(skipped_at(ki2::FORMAT, "手合割：歩三兵\n▲７六歩"), "line 1");
}

#[test]
fn the_rest_of_the_pieces_can_be_handed_to_one_side() {
    let problem = include_str!("../../../tests/cases/tsume-no-attacker-king.kifu");
    let with_move = format!("{problem}   1 ５二金打\n");
    let shortened = with_move.replace("飛二　角二　金三　銀四　桂四　香四　歩十七", "残り全部");
    assert_ne!(shortened, with_move);
    assert_eq!(only_game(kif::FORMAT, &shortened), only_game(kif::FORMAT, &with_move));
}

#[test]
fn a_servers_game_summary_is_a_record() {
    let text = format!(
        "BEGIN Game_Summary\nProtocol_Version:1.2\nName+:a,b\nName-:c\nTo_Move:+\nBEGIN Time\nTotal_Time:600\nEND Time\n\
         BEGIN Position\n{CSA}END Position\nEND Game_Summary\nSTART:x\n%TORYO,T1\n#RESIGN\n#LOSE\n"
    );
    let games: Vec<_> = parse(csa::FORMAT, text.repeat(2))
        .into_iter()
        .flat_map(|result| result.unwrap().into_games())
        .collect();
    assert_eq!(games.len(), 2);
    assert_eq!(games[1].replay().to_usi(), MOVES);
    assert_eq!(games[1].names, ["a,b", "c"]);
}

#[test]
fn a_players_score_is_for_its_move_and_analysis_for_the_next() {
    let scores = |format, text: &str| {
        only_game(format, text)
            .plies
            .iter()
            .map(|ply| ply.score.map(|score| score.0))
            .collect::<Vec<_>>()
    };
    let expected = [Some(10), Some(-20), None];
    assert_eq!(scores(ki2::FORMAT, "▲７六歩\n**評価値=10\n*#評価値=20\n△３四歩 ▲２六歩"), expected);
    assert_eq!(
        scores(csa::FORMAT, "PI\n+\n+7776FU\n'**評価値=10\n'*#評価値=20\n-3334FU\n+2726FU"),
        expected
    );
    let jkf = r##"{"moves": [{"comments": ["#評価値=10"]},
        {"move": {"to": {"x": 7, "y": 6}, "piece": "FU"}, "comments": ["#形勢[20]"]},
        {"move": {"to": {"x": 3, "y": 4}, "piece": "FU"}}, {"move": {"to": {"x": 2, "y": 6}, "piece": "FU"}}]}"##;
    assert_eq!(scores(jkf::FORMAT, jkf), expected);
    assert_eq!(
        scores(
            csa::FORMAT,
            "PI\n+\n+7776FU,'v=0.75,800,7776FU,610\n-3334FU,'v=0.25,r=0.3,800\n+2726FU,'800"
        ),
        [Some(659), Some(-659), None]
    );
}
