//! Short searches and single evaluations through the library, for `--save-baseline` comparisons.

use criterion::{Criterion, criterion_group, criterion_main};
use keiko::Engine;
use keiko::bench::positions;

fn engine(criterion: &mut Criterion) {
    for model in ["material", "builtin"] {
        let mut engine = Engine::open(model).expect("it is built in");
        criterion.bench_function(&format!("{model}/evaluate"), |bencher| {
            bencher.iter(|| {
                positions().map(|sfen| engine.evaluate(sfen).expect("legal").0).sum::<i32>()
            });
        });
        criterion.bench_function(&format!("{model}/search"), |bencher| {
            bencher.iter(|| {
                positions().map(|sfen| engine.search(sfen, 1000).expect("legal").nodes).sum::<u64>()
            });
        });
    }
}

criterion_group!(benches, engine);
criterion_main!(benches);
