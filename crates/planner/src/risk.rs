//! ClusterSR's model of the chance of losing data during a repair (section 4.4).

const YEAR_SECONDS: f64 = 365.0 * 86_400.0;
/// The mean lifetimes that the paper takes from field studies.
const NODE_YEARS: f64 = 10.0;
const DOMAIN_YEARS: f64 = 36.0;

/// The chance that, in `seconds` of rebuilding one of `nodes`, there fail `tolerance` more nodes or another of the
/// `domains`. The model takes any such event to lose some stripe, so it errs high for small amounts of data.
pub fn chance_of_loss(nodes: usize, domains: usize, tolerance: usize, seconds: f64) -> f64 {
    chance_of_loss_with_margin(nodes, domains, tolerance, 0, seconds)
}

/// The same for stripes that survive a whole domain and `margin` nodes besides. The one being rebuilt is the first.
pub fn chance_of_loss_with_margin(nodes: usize, domains: usize, tolerance: usize, margin: usize, seconds: f64) -> f64 {
    // The paper's letters.
    let y = nodes as f64;
    let l = domains as f64;
    // The failures to expect of one node, and of one domain, in that time.
    let per_node = seconds / (NODE_YEARS * YEAR_SECONDS);
    let per_domain = seconds / (DOMAIN_YEARS * YEAR_SECONDS);
    let node_fails = -(-per_node).exp_m1();
    let domain_fails = -(-per_domain).exp_m1();

    let exactly_so_many_fail = |count: usize| {
        let ways: f64 = (0..count)
            .map(|taken| (y - 1.0 - taken as f64) / (taken + 1) as f64)
            .product();
        let the_rest_survive = (-per_node * (y - 1.0 - count as f64)).exp();
        ways * node_fails.powi(count as i32) * the_rest_survive
    };
    let fewer_fail_than = |limit: usize| (0..limit.min(nodes)).map(exactly_so_many_fail).sum::<f64>();
    let no_domain_fails = (-per_domain * l).exp();
    let other_domains_stay_whole = (-per_domain * (l - 1.0) - per_node * (l - 1.0) * y / l).exp();

    // The events that lose nothing. The paper has the first two.
    let only_a_few_nodes = fewer_fail_than(tolerance) * no_domain_fails;
    let only_its_own_domain = domain_fails * other_domains_stay_whole;
    let one_other_domain = (l - 1.0) * domain_fails * (-per_domain * (l - 1.0)).exp() * fewer_fail_than(margin);
    (1.0 - only_a_few_nodes - only_its_own_domain - one_other_domain).clamp(0.0, 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_repairs_are_ruled_by_the_first_failure_that_is_fatal() {
        let hour = 3600.0 / YEAR_SECONDS;
        for (tolerance, expected) in [(3, 3.0 * hour / 36.0), (1, 3.0 * hour / 36.0 + 15.0 * hour / 10.0)] {
            assert!((chance_of_loss(16, 4, tolerance, 3600.0) / expected - 1.0).abs() < 1e-3);
        }
        assert_eq!(chance_of_loss(16, 4, 3, 0.0), 0.0);
    }

    #[test]
    fn with_a_margin_it_takes_two_more_failures() {
        let day = 86_400.0 / YEAR_SECONDS;
        let (node, domain) = (day / 10.0, day / 36.0);
        // Two of 4 domains, another domain with one of 15 nodes, or its own with one of 12.
        let expected = 6.0 * domain * domain + (3.0 * 15.0 + 12.0) * domain * node;
        assert!((chance_of_loss_with_margin(16, 4, 5, 1, 86_400.0) / expected - 1.0).abs() < 1e-2);
    }
}
