//! Tests the metrics of an agent whose links are emulated.

use crate::fixture::*;
use crate::lab::{Lab, far_and_skewed};
use crate::observe::{metric, scrape, until};

#[tokio::test]
async fn histograms_are_corrected_for_clocks_without_any_span() {
    let mut lab = Lab::start(&[over()], |setup| {
        far_and_skewed(setup);
        setup.sample_ratio = Some(0.0);
    })
    .await;
    let hub = lab.members["hub"].agent.address();
    send(&lab.members["hub"].agent, "limit", &[30.0]).await;
    let labels = r#"agent="hub",scenario="",variant="v",rule="over""#;
    // The link's latency is 20 ms. Without the correction for the hub's clock, the transfer would
    // appear to take 320 ms.
    let is_near = async || {
        let metrics = scrape(hub).await;
        let under = |bound| {
            metric(
                &metrics,
                &format!(r#"event_transfer_seconds_bucket{{{labels},le="{bound}"}}"#),
            )
        };
        under("0.25") > under("0.01")
    };
    soon(async {
        for temperature in [40.0, 20.0].into_iter().cycle() {
            lab.send(&[temperature], None).await;
            lab.arrival().await;
            if is_near().await {
                break;
            }
        }
    })
    .await;
    let metrics = scrape(hub).await;
    let [offset, uncertainty] = ["offset", "uncertainty"].map(|name| {
        let labels = r#"agent="hub",scenario="",variant="v",link="parent",peer="cloud""#;
        metric(&metrics, &format!("link_clock_{name}_seconds{{{labels}}}"))
    });
    assert!(
        (offset - 0.3).abs() <= uncertainty,
        "{offset} ± {uncertainty}"
    );
    lab.edit(|setup| setup.nodes[1].is_cut = true).await;
    until(
        async || scrape(hub).await,
        r#"link="parent",peer="cloud"} 0"#,
    )
    .await;
}
