//! ClusterSR's model of the chance of losing data during a repair (section 4.4).

const YEAR_SECONDS: f64 = 365.0 * 86_400.0;
/// The mean lifetimes that the paper takes from field studies.
const NODE_YEARS: f64 = 10.0;
const DOMAIN_YEARS: f64 = 36.0;

/// The chance that, in `seconds` of rebuilding one of `nodes`, there fail `tolerance` more nodes or another of the
/// `domains`. The model takes any such event to lose some stripe, so it errs high for small amounts of data.
pub fn chance_of_loss(nodes: usize, domains: usize, tolerance: usize, seconds: f64) -> f64 {
    let (y, l) = (nodes as f64, domains as f64);
    let [node, domain] = [NODE_YEARS, DOMAIN_YEARS].map(|years| seconds / (years * YEAR_SECONDS));
    let (node_fails, domain_fails) = (-(-node).exp_m1(), -(-domain).exp_m1());
    let exactly = |count: usize| {
        let ways: f64 = (0..count)
            .map(|taken| (y - 1.0 - taken as f64) / (taken + 1) as f64)
            .product();
        ways * node_fails.powi(count as i32) * (-node * (y - 1.0 - count as f64)).exp()
    };
    let few_nodes: f64 = (0..tolerance.min(nodes)).map(exactly).sum::<f64>() * (-domain * l).exp();
    let own_domain = domain_fails * (-domain * (l - 1.0) - node * (l - 1.0) * y / l).exp();
    (1.0 - few_nodes - own_domain).clamp(0.0, 1.0)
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
}
