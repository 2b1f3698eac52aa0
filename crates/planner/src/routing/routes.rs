//! The ways to rebuild a task's chunks that send the least between zones, and then between failure domains.

use std::{cmp::Reverse, collections::HashMap, iter, rc::Rc};

use itertools::Itertools;
use rand::{Rng, RngExt, seq::SliceRandom};
use reweave_codes::{ChunkSet, Code, Recipe, Symbol};
use reweave_placement::DomainId;

use super::zones::Zones;
use crate::{
    site::Site,
    stripe::{Damaged, Group},
    symbols::{self, Search},
};

/// Wide codes on many racks have millions of equally cheap routes. A sample balances as well as all of them.
const MAX_ROUTES: usize = 192;
const MAX_HELPER_SETS: usize = 128;
/// With more domains than this, a code whose chunks are not alike is asked about a few likely sets, not all.
const MAX_SEARCHED_DOMAINS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Helper {
    pub(crate) domain: DomainId,
    /// How many of its chunks are read.
    pub(crate) reads: usize,
    /// How much it sends, in chunks.
    pub(crate) sends: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Route {
    /// Where the sums meet.
    pub(crate) root: DomainId,
    pub(crate) helpers: Vec<Helper>,
    /// The domain of each rebuilt chunk that the root's has no room for.
    pub(crate) forwards: Vec<DomainId>,
    /// The symbols to read, where not just any chunks will do.
    pub(crate) only: Option<Rc<[Symbol]>>,
    /// The chunks that cross between zones, each of which sends one sum.
    pub(crate) across_zones: f64,
    /// Two of its domains add up their sums in their zone, so its tree is not the method's to choose.
    pub(crate) sums_in_a_zone: bool,
}

/// Costs are sums of fractions, and must compare as equal where they are.
pub(crate) fn rounded(cost: f64) -> u64 {
    (cost * 1e6).round() as u64
}

impl Route {
    /// Chunks that cross between domains.
    pub(crate) fn cost(&self) -> f64 {
        self.helpers.iter().map(|helper| helper.sends).sum::<f64>() + self.forwards.len() as f64
    }

    fn rank(&self) -> (u64, u64) {
        (rounded(self.across_zones), rounded(self.cost()))
    }

    fn symbols_read(&self, code: &Code) -> usize {
        match &self.only {
            Some(symbols) => symbols.len(),
            None => code.data_chunks() * code.symbols(),
        }
    }
}

/// Finds routes, once for each class of stripes.
pub(crate) struct Routes<'a> {
    site: &'a Site<'a>,
    zones: Zones,
    codes: Vec<Code>,
    classes: HashMap<Class, Rc<[Route]>>,
}

impl<'a> Routes<'a> {
    pub(crate) fn new(site: &'a Site<'a>) -> Self {
        Self {
            site,
            zones: Zones::of(site.topology),
            codes: Vec::new(),
            classes: HashMap::new(),
        }
    }

    /// `room` is how many of `want` each domain can take.
    pub(crate) fn cheapest(
        &mut self,
        stripe: &Damaged,
        want: ChunkSet,
        room: &[usize],
        rng: &mut impl Rng,
    ) -> Rc<[Route]> {
        let code = &stripe.code;
        let mut class = Class {
            code: self.position_of(code),
            want,
            groups: stripe.groups(self.site.topology),
            room: room.to_vec(),
        };
        if chunks_are_alike(code) {
            class.keep_only_counts();
        }
        let routes = self
            .classes
            .entry(class)
            .or_insert_with_key(|class| search(code, class, &self.zones, rng));
        routes.clone()
    }

    fn position_of(&mut self, code: &Code) -> usize {
        if let Some(position) = self.codes.iter().position(|other| other == code) {
            return position;
        }
        self.codes.push(code.clone());
        self.codes.len() - 1
    }
}

/// Stripes that look alike from the racks share their routes.
#[derive(PartialEq, Eq, Hash)]
struct Class {
    /// A position in [`Routes::codes`].
    code: usize,
    want: ChunkSet,
    groups: Vec<Group>,
    room: Vec<usize>,
}

impl Class {
    /// Forgets which chunks are wanted and held, so that more stripes fall into one class.
    fn keep_only_counts(&mut self) {
        self.want = (0..self.want.len()).collect();
        for group in &mut self.groups {
            group.chunks = (0..group.chunks.len()).collect();
        }
    }

    fn readable_in(&self, domain: DomainId) -> usize {
        let group = self.groups.iter().find(|group| group.domain == domain);
        group.map_or(0, |group| group.chunks.len())
    }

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
            .flat_map(|domain| iter::repeat_n(domain, self.room[domain.0]))
            .collect();
        places.shuffle(rng);
        places.truncate(extra);
        places
    }
}

fn chunks_are_alike(code: &Code) -> bool {
    code.is_mds() && code.symbols() == 1
}

/// A sample of the routes that send the least, and of those, read the least.
fn search(code: &Code, class: &Class, zones: &Zones, rng: &mut impl Rng) -> Rc<[Route]> {
    let mut routes = Vec::new();
    if code.is_mds() {
        routes = by_count(code, class, zones, rng);
    }
    if !chunks_are_alike(code) {
        let found = by_recipe(code, class, zones, rng).into_iter();
        routes.extend(found.map(|route| zones.price(route, class.want.len())));
    }

    let rank = |route: &Route| (route.rank(), route.symbols_read(code));
    let mut best = routes.into_iter().min_set_by_key(rank);
    best.shuffle(rng);
    best.truncate(MAX_ROUTES);
    best.into()
}

/// Where any k chunks will do: the root's own, and then those of the fewest other zones and domains.
fn by_count(code: &Code, class: &Class, zones: &Zones, rng: &mut impl Rng) -> Vec<Route> {
    let mut routes = Vec::new();
    let mut least = (u64::MAX, u64::MAX);
    for root in class.roots().sorted_by_key(|&root| Reverse(class.readable_in(root))) {
        let mut others: Vec<&Group> = class.groups.iter().filter(|group| group.domain != root).collect();
        others.shuffle(rng);
        others.sort_by_key(|group| Reverse(group.chunks.len()));
        let need = code.data_chunks().saturating_sub(class.readable_in(root));
        zones.put_fewest_first(&mut others, root, need);

        // The fullest domains show how few will do.
        let mut through = |groups: &[&Group]| {
            let route = route_through(groups, root, code, class, rng)?;
            Some(zones.price(route, class.want.len()))
        };
        let Some(greedy) = through(&others) else { continue };
        if greedy.rank() > least {
            continue;
        }
        least = greedy.rank();

        let sets = others.iter().copied().combinations(greedy.helpers.len());
        for set in sets.take(MAX_HELPER_SETS) {
            routes.extend(through(&set));
        }
    }
    routes
}

/// Reads from `groups`, in order, what the root lacks of k chunks. `None` if they hold too few.
fn route_through(groups: &[&Group], root: DomainId, code: &Code, class: &Class, rng: &mut impl Rng) -> Option<Route> {
    let mut need = code.data_chunks().saturating_sub(class.readable_in(root));
    let mut helpers = Vec::new();
    for group in groups {
        let reads = group.chunks.len().min(need);
        if reads == 0 {
            break;
        }
        need -= reads;
        helpers.push(Helper {
            domain: group.domain,
            reads,
            sends: reads.min(class.want.len()) as f64,
        });
    }
    if need > 0 {
        return None;
    }
    Some(Route {
        root,
        helpers,
        forwards: class.forwards(root, rng),
        only: None,
        across_zones: 0.0,
        sums_in_a_zone: false,
    })
}

/// Where it matters which symbols are read, the code is asked.
fn by_recipe(code: &Code, class: &Class, zones: &Zones, rng: &mut impl Rng) -> Vec<Route> {
    let want = code.symbols_of(class.want.iter());
    let offers = offers(code, class, zones, rng);
    let recipes = offers.iter().filter_map(|have| code.recipe(have, &want));

    let mut routes = Vec::new();
    for recipe in recipes.unique_by(|recipe| recipe.reads.clone()) {
        let helpers: Vec<Helper> = class
            .groups
            .iter()
            .filter_map(|group| helper_for(&recipe, group, code))
            .collect();
        let only: Rc<[Symbol]> = recipe.reads.into();
        for root in class.roots() {
            routes.push(Route {
                root,
                helpers: helpers.iter().copied().filter(|helper| helper.domain != root).collect(),
                forwards: class.forwards(root, rng),
                only: Some(only.clone()),
                across_zones: 0.0,
                sums_in_a_zone: false,
            });
        }
    }
    routes
}

/// A group's part in a recipe, if it has one. It sends as many symbols as span its terms.
fn helper_for(recipe: &Recipe, group: &Group, code: &Code) -> Option<Helper> {
    let is_here = |symbol: &Symbol| group.chunks.contains(symbol.chunk);
    let columns = recipe.reads.iter().positions(is_here).collect_vec();
    if columns.is_empty() {
        return None;
    }
    let chunks: ChunkSet = columns.iter().map(|&column| recipe.reads[column].chunk).collect();
    let (_, sent) = recipe.matrix.select_columns(&columns).factor();
    Some(Helper {
        domain: group.domain,
        reads: chunks.len(),
        sends: sent.rows() as f64 / code.symbols() as f64,
    })
}

/// Lists of symbols to offer the code, each in its order of preference.
fn offers(code: &Code, class: &Class, zones: &Zones, rng: &mut impl Rng) -> Vec<Vec<Symbol>> {
    let mut groups: Vec<&Group> = class.groups.iter().collect();
    let readable = chunks_of(&groups);
    let mut offers = Vec::new();

    if !code.is_mds() {
        let sets: Vec<ChunkSet> = if groups.len() <= MAX_SEARCHED_DOMAINS {
            groups.iter().copied().powerset().map(|set| chunks_of(&set)).collect()
        } else {
            vec![readable]
        };
        // Rising indexes find a local group, and falling ones a relation between parities.
        for set in sets {
            offers.push(code.symbols_of(set.iter()));
            offers.push(code.symbols_of(set.iter().collect_vec().into_iter().rev()));
        }
    }

    for &group in code.domain_groups() {
        if !(group & class.want).is_empty() {
            offers.push(code.symbols_of((readable & group).iter().chain((readable - group).iter())));
        }
    }

    if readable.len() + 1 == code.chunks()
        && let Some(lost) = class.want.iter().next()
    {
        offers.extend(symbols::fewest(code, lost, Search::Auto));
    }

    // The fullest domains first, with ties falling at random.
    let turn = rng.random_range(0..groups.len().max(1));
    groups.rotate_left(turn);
    groups.sort_by_key(|group| Reverse(group.chunks.len()));
    offers.push(code.symbols_of(groups.iter().flat_map(|group| group.chunks.iter())));
    if zones.are_several() {
        for root in class.roots().unique_by(|&root| zones.of_domain(root)) {
            zones.put_fewest_first(&mut groups, root, code.data_chunks());
            offers.push(code.symbols_of(groups.iter().flat_map(|group| group.chunks.iter())));
        }
    }
    offers
}

fn chunks_of(groups: &[&Group]) -> ChunkSet {
    groups
        .iter()
        .fold(ChunkSet::EMPTY, |chunks, group| chunks | group.chunks)
}
