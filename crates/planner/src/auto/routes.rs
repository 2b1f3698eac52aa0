//! The ways to rebuild a task's chunks that send the least between failure domains.

use std::{collections::HashMap, rc::Rc};

use itertools::Itertools;
use rand::{Rng, RngExt, seq::SliceRandom};
use reweave_codes::{ChunkSet, Code, Symbol};
use reweave_placement::DomainId;

use crate::{Damaged, Site, stripe::Group};

/// Wide codes on many racks have millions of equally cheap routes. A sample balances as well as all of them.
const MAX_ROUTES: usize = 192;
const MAX_HELPER_SETS: usize = 128;
/// With more domains than this, a code whose chunks are not alike is asked about a few likely sets, not all.
const MAX_SEARCHED_DOMAINS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Helper {
    pub(super) domain: DomainId,
    /// How many of its chunks are read.
    pub(super) reads: usize,
    /// How much it sends, in chunks.
    pub(super) width: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Route {
    /// Where the sums meet.
    pub(super) root: DomainId,
    pub(super) helpers: Vec<Helper>,
    /// The domain of each rebuilt chunk that the root's has no room for.
    pub(super) forwards: Vec<DomainId>,
    /// The symbols to read, where not just any chunks will do.
    pub(super) only: Option<Rc<[Symbol]>>,
}

impl Route {
    /// Chunks that cross between domains.
    pub(super) fn cost(&self) -> f64 {
        self.helpers.iter().map(|helper| helper.width).sum::<f64>() + self.forwards.len() as f64
    }
}

/// Stripes that look alike from the racks share their routes.
#[derive(PartialEq, Eq, Hash)]
struct Class {
    code: usize,
    want: ChunkSet,
    groups: Vec<Group>,
    room: Vec<usize>,
}

pub(super) struct Routes<'a> {
    site: &'a Site<'a>,
    codes: Vec<Code>,
    classes: HashMap<Class, Rc<[Route]>>,
}

impl<'a> Routes<'a> {
    pub(super) fn new(site: &'a Site<'a>) -> Self {
        Self {
            site,
            codes: Vec::new(),
            classes: HashMap::new(),
        }
    }

    /// `room` is how many of `want` each domain can take.
    pub(super) fn cheapest(
        &mut self,
        stripe: &Damaged,
        want: ChunkSet,
        room: &[usize],
        rng: &mut impl Rng,
    ) -> Rc<[Route]> {
        let code = &stripe.code;
        let known = self.codes.iter().position(|other| other == code).unwrap_or_else(|| {
            self.codes.push(code.clone());
            self.codes.len() - 1
        });
        let mut class = Class {
            code: known,
            want,
            groups: stripe.groups(self.site.topology),
            room: room.to_vec(),
        };
        let alike = code.is_mds() && code.symbols() == 1;
        if alike {
            class.want = (0..want.len()).collect();
            class
                .groups
                .iter_mut()
                .for_each(|group| group.chunks = (0..group.chunks.len()).collect());
        }
        let routes = self.classes.entry(class).or_insert_with_key(|class| {
            let mut routes = if code.is_mds() {
                by_count(code, class, rng)
            } else {
                Vec::new()
            };
            if !alike {
                routes.extend(by_recipe(code, class, rng));
            }
            let reads = |route: &Route| {
                route
                    .only
                    .as_ref()
                    .map_or(code.data_chunks() * code.symbols(), |only| only.len())
            };
            let mut routes = routes
                .into_iter()
                .min_set_by_key(|route| ((route.cost() * 1e6).round() as u64, reads(route)));
            routes.shuffle(rng);
            routes.truncate(MAX_ROUTES);
            routes.into()
        });
        routes.clone()
    }
}

impl Class {
    fn roots(&self) -> impl Iterator<Item = DomainId> {
        (0..self.room.len())
            .filter(|&domain| self.room[domain] > 0)
            .map(DomainId)
    }

    /// Places for the chunks that do not fit at the root.
    fn forwards(&self, root: DomainId, rng: &mut impl Rng) -> Vec<DomainId> {
        let extra = self.want.len().saturating_sub(self.room[root.0]);
        if extra == 0 {
            return Vec::new();
        }
        let others = self.roots().filter(|&domain| domain != root);
        let mut places: Vec<_> = others
            .flat_map(|domain| std::iter::repeat_n(domain, self.room[domain.0]))
            .collect();
        places.shuffle(rng);
        places.truncate(extra);
        places
    }
}

/// Where any k chunks will do: the root's own, and then those of the fewest other domains.
fn by_count(code: &Code, class: &Class, rng: &mut impl Rng) -> Vec<Route> {
    let (mut routes, mut least) = (Vec::new(), f64::INFINITY);
    let holds = |root: DomainId| {
        class
            .groups
            .iter()
            .find(|group| group.domain == root)
            .map_or(0, |group| group.chunks.len())
    };
    for root in class.roots().sorted_by_key(|&root| std::cmp::Reverse(holds(root))) {
        let mut others: Vec<&Group> = class.groups.iter().filter(|group| group.domain != root).collect();
        others.shuffle(rng);
        others.sort_by_key(|group| std::cmp::Reverse(group.chunks.len()));
        let mut route = |set: &[&Group]| {
            let mut need = code.data_chunks().saturating_sub(holds(root));
            let helper = |group: &&Group| {
                let reads = group.chunks.len().min(need);
                need -= reads;
                (reads > 0).then_some(Helper {
                    domain: group.domain,
                    reads,
                    width: reads.min(class.want.len()) as f64,
                })
            };
            let helpers = set.iter().map_while(helper).collect();
            (need == 0).then(|| Route {
                root,
                helpers,
                forwards: class.forwards(root, rng),
                only: None,
            })
        };
        let Some(greedy) = route(&others).filter(|greedy| greedy.cost() <= least) else {
            continue;
        };
        least = greedy.cost();
        let sets = others.iter().copied().combinations(greedy.helpers.len());
        routes.extend(sets.take(MAX_HELPER_SETS).filter_map(|set| route(&set)));
    }
    routes
}

/// Where it matters which symbols are read: the code is asked, and a domain sends as many as span its terms.
fn by_recipe(code: &Code, class: &Class, rng: &mut impl Rng) -> Vec<Route> {
    let want = code.symbols_of(class.want.iter());
    let mut routes = Vec::new();
    for recipe in offers(code, class, rng)
        .iter()
        .filter_map(|have| code.recipe(have, &want))
        .unique_by(|recipe| recipe.reads.clone())
    {
        let helper = |group: &Group| {
            let columns = recipe
                .reads
                .iter()
                .positions(|symbol| group.chunks.contains(symbol.chunk))
                .collect_vec();
            let reads = columns
                .iter()
                .map(|&column| recipe.reads[column].chunk)
                .collect::<ChunkSet>()
                .len();
            let rank = recipe.matrix.select_columns(&columns).factor().1.rows();
            (reads > 0).then_some(Helper {
                domain: group.domain,
                reads,
                width: rank as f64 / code.symbols() as f64,
            })
        };
        let all: Vec<Helper> = class.groups.iter().filter_map(helper).collect();
        let only: Rc<[Symbol]> = recipe.reads.into();
        for root in class.roots() {
            let helpers = all.iter().copied().filter(|helper| helper.domain != root).collect();
            routes.push(Route {
                root,
                helpers,
                forwards: class.forwards(root, rng),
                only: Some(only.clone()),
            });
        }
    }
    routes
}

/// Lists of symbols to offer the code, each in its order of preference.
fn offers(code: &Code, class: &Class, rng: &mut impl Rng) -> Vec<Vec<Symbol>> {
    let union = |groups: &[&Group]| {
        groups
            .iter()
            .fold(ChunkSet::EMPTY, |chunks, group| chunks | group.chunks)
    };
    let mut groups: Vec<&Group> = class.groups.iter().collect();
    let sets: Vec<ChunkSet> = match groups.len() <= MAX_SEARCHED_DOMAINS {
        true => groups.iter().copied().powerset().map(|set| union(&set)).collect(),
        false => vec![union(&groups)],
    };
    // Rising indexes find a local group, and falling ones a relation between parities.
    let mut offers: Vec<Vec<Symbol>> = Vec::new();
    for set in sets.iter().filter(|_| !code.is_mds()) {
        offers.push(code.symbols_of(set.iter()));
        offers.push(code.symbols_of(set.iter().collect_vec().into_iter().rev()));
    }
    if let (Some(lost), true) = (class.want.iter().next(), union(&groups).len() + 1 == code.chunks()) {
        offers.extend(crate::symbols::fewest(code, lost));
    }
    let turn = rng.random_range(0..groups.len().max(1));
    groups.rotate_left(turn);
    groups.sort_by_key(|group| std::cmp::Reverse(group.chunks.len()));
    offers.push(code.symbols_of(groups.iter().flat_map(|group| group.chunks.iter())));
    offers
}
