//! A page of metrics in Prometheus' text format, written afresh for each request.

use std::{fmt, time::Instant};

pub use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeLabelSet, EncodeMetric, text},
    metrics::MetricType,
    registry::Registry,
};

pub const BUCKET_SECONDS: [f64; 15] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0];

/// Records the time from its making to its drop.
pub struct Timer<'a>(&'a Histogram, Instant);

impl<'a> Timer<'a> {
    pub fn start(seconds: &'a Histogram) -> Self {
        Self(seconds, Instant::now())
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.observe(self.1.elapsed().as_secs_f64());
    }
}

pub fn render(write: impl Fn(&mut Page) -> fmt::Result + Send + Sync + 'static) -> String {
    let (mut registry, mut page) = (Registry::default(), String::new());
    registry.register_collector(Box::new(Writer(write)));
    // Writing to a string does not fail.
    let _ = text::encode_registry(&mut page, &registry);
    page
}

struct Writer<F>(F);

impl<F> fmt::Debug for Writer<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Writer")
    }
}

impl<F: Fn(&mut Page) -> fmt::Result + Send + Sync + 'static> Collector for Writer<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut Page(encoder))
    }
}

/// A name that ends in `_total` is a counter's. Its samples are written as a gauge's are, since the
/// library would otherwise follow OpenMetrics, where a family's name lacks that ending.
pub struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn kind(name: &str) -> MetricType {
        if name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge }
    }

    pub fn single(&mut self, name: &str, help: &str, value: Option<u64>) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, Self::kind(name))?;
        value.map_or(Ok(()), |value| metric.encode_gauge(&bounded(value)))
    }

    pub fn family<Labels: EncodeLabelSet>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl Iterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, Self::kind(name))?;
        for (labels, value) in samples {
            family.encode_family(&labels)?.encode_gauge(&bounded(value))?;
        }
        Ok(())
    }

    pub fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) -> fmt::Result {
        histogram.encode(self.0.encode_descriptor(name, help, None, MetricType::Histogram)?)
    }

    /// One histogram for each of `phases`, under the label `phase`.
    pub fn phases(
        &mut self,
        name: &str,
        help: &str,
        phases: &[&str],
        histograms: &[Histogram],
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (phase, histogram) in phases.iter().zip(histograms) {
            histogram.encode(family.encode_family(&[("phase", *phase)])?)?;
        }
        Ok(())
    }
}

/// A replica can claim any number, and the library fails the page on one beyond this.
fn bounded(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}
