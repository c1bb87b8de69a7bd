//! What the engine's options name, in memory: the net, the searcher, its models and the book.

use std::path::Path;
use std::sync::Arc;

use indicatif::HumanCount;

use super::book::Book;
use super::options::{NO_BOOK, Options};
use super::output::Output;
use crate::eval::{self, Evaluator};
use crate::mate::Predictor;
use crate::model::{DEFAULT_MODEL, Model, NnbinOptions, compact};
use crate::search::{MovePolicy, Searcher};
use crate::support::{Error, Result};

/// The content of a file that an option names.
struct Named<T> {
    name: String,
    content: T,
}

impl<T> Named<T> {
    /// Opens the file `wanted`, if it is another. If that fails, `wanted` goes back to the last name.
    fn update(
        &mut self,
        wanted: &mut String,
        output: &Output,
        open: impl FnOnce(&Path) -> Result<T>,
    ) {
        if *wanted == self.name {
            return;
        }
        match open(Path::new(wanted)) {
            Ok(content) => *self = Self { name: wanted.clone(), content },
            Err(problem) => {
                output.report_error(format!("{problem}. Using {} instead", self.name));
                wanted.clone_from(&self.name);
            }
        }
    }
}

pub struct Resources {
    /// The options under which the evaluator was loaded.
    loaded: Option<Options>,
    /// Those under which none could be. They are tried again once this is cleared.
    pub refused: Option<Options>,
    evaluator: Option<Box<dyn Evaluator>>,
    predictor: Named<Arc<Predictor>>,
    policy: Named<Arc<MovePolicy>>,
    book: Named<Book>,
    /// The searcher, except while a search has it.
    pub searcher: Option<Searcher>,
    /// The threads and the megabytes that the searcher was asked to have.
    searcher_size: [u64; 2],
}

impl Resources {
    pub fn new() -> Self {
        Self {
            loaded: None,
            refused: None,
            evaluator: None,
            predictor: Named { name: DEFAULT_MODEL.into(), content: Predictor::built_in() },
            policy: Named { name: DEFAULT_MODEL.into(), content: MovePolicy::built_in() },
            book: Named { name: NO_BOOK.into(), content: Book::default() },
            searcher: None,
            searcher_size: [0; 2],
        }
    }

    pub fn book(&self) -> &Book {
        &self.book.content
    }

    /// Brings everything in line with `options`. What fails stays as it was.
    pub fn update(&mut self, options: &mut Options, output: &Output) {
        self.update_evaluator(options, output);
        self.predictor.update(&mut options.mate_predictor, output, Predictor::open);
        self.policy.update(&mut options.move_policy, output, MovePolicy::open);
        if options.uses_book {
            self.book.update(&mut options.book_file, output, |name| load_book(name, output));
        }
        self.update_searcher(options, output);
    }

    fn update_evaluator(&mut self, options: &Options, output: &Output) {
        if self.loaded.iter().chain(&self.refused).any(|tried| tried.has_same_net(options)) {
            return;
        }
        match load_evaluator(options, output) {
            Ok(evaluator) => {
                self.evaluator = Some(evaluator);
                self.loaded = Some(options.clone());
                self.searcher = None;
            }
            Err(problem) => {
                let kept = self.loaded.clone().unwrap_or_default();
                output.report_error(format!("{problem}. Playing with {} instead", kept.eval_file));
                self.refused = Some(options.clone());
            }
        }
    }

    fn update_searcher(&mut self, options: &Options, output: &Output) {
        let evaluator =
            self.evaluator.get_or_insert_with(|| eval::open(DEFAULT_MODEL).expect("built in"));
        let size = [options.threads, options.hash_megabytes];
        if self.searcher.is_none() || self.searcher_size != size {
            self.searcher_size = size;
            // The old table is freed first, so that the two never need memory at once.
            self.searcher = None;
            let with_hash =
                |bytes| Searcher::new(evaluator.as_ref(), bytes, options.threads as usize);
            self.searcher = match with_hash(options.hash_bytes()) {
                Ok(searcher) => Some(searcher),
                Err(problem) => {
                    output.report_error(problem);
                    with_hash(Options::default().hash_bytes()).ok()
                }
            };
        }
        if let Some(searcher) = &mut self.searcher {
            searcher.set_mate_search(options.mate_search, &self.predictor.content);
            searcher.policy = Arc::clone(&self.policy.content);
            searcher.parameters = options.parameters;
        }
    }
}

fn load_book(name: &Path, output: &Output) -> Result<Book> {
    if name == NO_BOOK {
        return Ok(Book::default());
    }
    let book = Book::open(name)?;
    output.send(format!(
        "info string the book has {} positions",
        HumanCount(book.positions() as u64)
    ));
    if let Some((count, first)) = &book.skipped {
        let name = name.display();
        output.send(format!(
            "info string {count} lines of {name} were skipped; the first is {first}"
        ));
    }
    Ok(book)
}

fn load_evaluator(options: &Options, output: &Output) -> Result<Box<dyn Evaluator>> {
    let name = Path::new(&options.eval_file);
    let fv_scale = (options.fv_scale > 0).then_some(options.fv_scale as i32);
    // The options for an nn.bin get their remarks below.
    if fv_scale.is_none()
        && options.buckets.is_none()
        && let Some(net) = compact::open_integers(name)
    {
        return Ok(eval::from_quantized(&net));
    }
    let model = Model::open_with(name, NnbinOptions { buckets: options.buckets, fv_scale })?;
    if fv_scale.is_some() && !matches!(model, Model::Quantized(_)) {
        output.send("info string FV_SCALE has no effect, since EvalFile is no nn.bin");
    }
    match &model {
        Model::Quantized(net) if model.is_imported_sfnn() => {
            let rule = net.architecture.as_sfnn().map(|shape| shape.buckets);
            let remark = match options.buckets {
                None => "; if its rule is another, set the option Buckets",
                given if given == rule => "",
                Some(_) => ", since the rule in the option Buckets does not fit it",
            };
            output.send(format!("info string EvalFile is taken for {}{remark}", net.architecture));
        }
        _ if options.buckets.is_some() => {
            output.send("info string Buckets has no effect, since EvalFile is no SFNN's nn.bin");
        }
        _ => {}
    }
    eval::from_model(&model).map_err(|problem| Error::file(name, problem))
}
