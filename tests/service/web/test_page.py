"""The web page and the API's page, in a real browser."""

import numpy as np
from playwright.sync_api import expect

import quantinfer
from quantinfer.api_schemas.estimator_traits import KINDS
from tests.engine.cases.event_study import staggered_columns
from tests.engine.estimators import panels
from tests.reports.estimator_results import panel
from tests.reports.results import FORMULA, HTML, LATEX, SPECS, columns, hostile_columns
from tests.service.harness import Client, running_service
from tests.service.web.browser import describe, run


def test_from_a_file_to_the_report(page, service):
    page.goto(service.url)
    describe(page, columns(size=24), "y", "treated", "cluster")
    expect(page.locator("#advice .verdict")).to_contain_text("between the 8 clusters: use placebo")
    expect(page.locator("#method")).to_have_value("placebo")
    page.locator("#controls").get_by_label("d", exact=True).check()
    expect(page.locator("#formula")).to_have_value("y ~ treated + d")

    page.select_option("#effect", "d")
    expect(page.locator("#method")).to_have_value("crk")
    expect(page.locator("[data-method=placebo] [name=treatment]")).to_have_value("")
    quantiles = page.locator("[data-method=crk] [name=quantiles]")
    quantiles.fill("0.5, 1")
    page.click("#submit")
    expect(page.locator("[name=quantiles] + .fault")).to_contain_text("strictly between 0 and 1")
    expect(quantiles).to_be_focused()
    quantiles.fill("0.25:0.75:0.25")
    run(page)

    report = page.frame_locator("#report")
    expect(report.locator(".verdict")).to_contain_text('"d = 0 at every quantile" is rejected')
    result = service.client.result(page.url.rpartition("/")[2])
    assert result["quantiles"] == [0.25, 0.5, 0.75]
    assert (
        report.locator("img").evaluate_all("all => all.map(i => i.naturalWidth > 0)") == [True] * 3
    )
    with page.expect_download() as download:
        page.get_by_role("button", name="LaTeX").first.click()
    assert r"\toprule" in download.value.path().read_text()

    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("#jobs tbody tr").first).to_contain_text("succeeded")
    page.get_by_role("link", name="y ~ d").click()
    expect(report.locator(".verdict")).to_be_visible()


def test_advice_takes_the_periods_of_a_panel(page, service):
    page.goto(service.url)
    describe(page, panels.panel(40, 8).rename(columns={"period": "visit"}), "y", "d", "unit")
    page.locator("#fixed-effects").get_by_label("unit").check()
    expect(page.locator("#advice")).to_contain_text("given the column of periods")
    page.get_by_text("Panel data").click()
    page.fill("#advice-time", "visit")
    page.press("#advice-time", "Tab")
    expect(page.locator("#advice")).to_contain_text("moments, jackknife")


def test_names_stay_text(page, service):
    page.goto(service.url)
    describe(page, hostile_columns(), LATEX, HTML, FORMULA)
    expect(page.locator("#advice .verdict")).to_contain_text(HTML)
    page.select_option("#method", "fit")
    run(page)
    expect(page.frame_locator("#report").locator(".verdict")).to_contain_text(HTML)
    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("#jobs")).to_contain_text(HTML)
    assert page.locator("main img").count() == 0


def test_many_columns_are_searched_and_picks_keep_an_edited_formula(page, service):
    page.goto(service.url)
    others = {f"item {k}": np.random.default_rng(k).normal(size=120) for k in range(181)}
    describe(page, columns() | others, "y", "d", "cluster")
    controls, formula = page.locator("#controls"), page.locator("#formula")
    expect(page.locator("[type=checkbox]:visible")).to_have_count(24)
    formula.fill("asinh(y) ~ d + I(`item 1` + `item 2`) + treated")
    formula.press("Tab")
    expect(controls.get_by_label("treated")).to_be_checked()
    controls.get_by_role("searchbox").fill("ITEM 177")
    expect(controls.locator("[type=checkbox]:visible")).to_have_count(2)
    controls.get_by_label("item 177").check()
    controls.get_by_label("treated").uncheck()
    page.locator("#fixed-effects").get_by_label("cluster").check()
    page.select_option("#outcome", "item 5")
    expect(formula).to_have_value(
        "asinh(`item 5`) ~ d + I(`item 1` + `item 2`) + `item 177` | cluster"
    )


def test_instruments_are_picked_and_choose_their_estimator(page, service):
    page.goto(service.url)
    describe(page, panel(), "y", "d", "unit")
    formula = page.locator("#formula")
    page.click("#instrumented summary")
    for name, column, expected in (
        ("instruments", "z", "y ~ 1 | d ~ z"),
        ("fixed-effects", "period", "y ~ 1 | period | d ~ z"),
        ("controls", "x", "y ~ x | period | d ~ z"),
        ("fixed-effects", "period", "y ~ x | d ~ z"),
    ):
        page.locator(f"#{name}").get_by_label(column, exact=True).click()
        expect(formula).to_have_value(expected)
    expect(page.locator("#estimator")).to_have_value("instrumental")
    page.select_option("#method", "fit")
    page.select_option("[data-method=fit] [name=hypothesis]", "exogeneity")
    page.fill("[data-method=fit] [name=quantiles]", "0.5")
    run(page)
    expect(page.frame_locator("#report").locator(".verdict")).to_contain_text("exogeneity of d")

    page.get_by_role("link", name="Analysis").click()
    page.locator("#instruments").get_by_label("z", exact=True).uncheck()
    expect(formula).to_have_value("y ~ d + x")
    expect(page.locator("#estimator")).to_have_value("")
    expect(page.locator("[data-method=fit] [name=hypothesis]")).to_have_value("")


def test_each_estimator_shows_its_own_options_and_runs(page, service):
    page.goto(service.url)
    describe(page, panel(), "capped", "d", "unit")
    page.select_option("#method", "wild_bootstrap")
    options = page.locator("#analysis > .fields [name]:visible")
    expect(options).to_have_count(0)
    # What is typed for one estimator must not be sent with the next.
    for name, typed in (("censored", "2"), ("rif", "0.5"), ("reweighted", "0.01"), ("moments", "")):
        page.select_option("#estimator", name)
        assert page.input_value("#method") in ("crk", "subsampling", "fit")
        assert options.evaluate_all("all => all.map(o => o.name)") == list(KINDS[name].options)
        for control in page.locator("#analysis > .fields input:visible").all()[-1:]:
            control.fill(typed)
        page.select_option("#method", "fit")
        page.fill("[data-method=fit] [name=quantiles]", "0.25")
        run(page)
        expect(page.frame_locator("#report").locator("h1")).to_have_text(KINDS[name].title)
        page.get_by_role("link", name="Analysis").click()


def test_a_fault_stands_at_its_field_in_plain_words(page, service):
    page.goto(service.url)
    describe(page, columns(), "y", "d", "cluster")
    page.select_option("#method", "wild_bootstrap")
    options = page.locator("[data-method=wild_bootstrap]")
    options.locator("summary").click()
    options.locator("[name=draws]").fill("many")
    options.locator("summary").click()
    page.click("#submit")
    fault = options.locator("[name=draws] + .fault")
    expect(fault).to_have_text("Write a whole number")
    expect(fault).to_be_in_viewport()
    page.fill("#formula", "y ~ d ? 1")
    page.press("#formula", "Tab")
    expect(page.locator("#formula + .fault code")).to_have_text("formula")
    expect(page.locator(".fault")).to_have_count(1)


def test_a_power_study_runs_on_the_uploaded_data(page, service):
    page.goto(service.url)
    describe(page, columns(size=24), "y", "d", "cluster")
    page.click("#start-study")
    expect(page.locator("[name='study.effects'] + .fault")).to_have_text("This is required")
    page.fill("[name='study.effects']", "5")
    page.fill("[name='study.replications']", "8")
    page.click("#start-study")
    expect(page.frame_locator("#report").locator(".verdict")).to_contain_text("to 100.0%")
    spec = service.client.result(page.url.rpartition("/")[2])["provenance"]["spec"]
    assert spec["grid"] == {"effect": [0, 5]}
    assert spec["process"].items() >= {"outcome": "y", "treatment": "d", "block": "cluster"}.items()


def test_the_report_shows_a_wide_table_whole(page):
    data, name = columns(), "the_name_of_a_column_that_goes_on_and_on_" * 2
    data |= {"y": 1e6 * data["y"], name: data["treated"]}
    page.set_content(quantinfer.run(data, method="fit", formula=f"y ~ d + {name}").to_html())
    hidden = "all => all.map(box => box.scrollWidth - box.clientWidth)"
    assert set(page.locator(".scroll").evaluate_all(hidden)) == {0}
    assert set(page.locator("html").evaluate_all(hidden)) == {0}


def test_a_file_that_cannot_be_read_says_why(page, service):
    page.goto(service.url)
    page.set_input_files("#file", {"name": "empty.csv", "mimeType": "text/csv", "buffer": b""})
    expect(page.locator("#upload-message.error")).to_contain_text("no data")


def test_a_key_is_asked_for_and_jobs_can_be_cancelled(page, tmp_path):
    with running_service(tmp_path, workers=0) as service:
        key = service.store.keys.create("ann")
        with Client(service.url, key) as ann:
            earlier = ann.submit(SPECS["simulation"])
            page.goto(service.url)
            page.locator("#key").press("Escape")
            expect(page.locator("#upload-message")).to_contain_text('Press "Enter a key"')
            page.get_by_role("button", name="Enter a key").click()
            for attempt, prompt in (("wrong", "administrator"), (key, "unknown or revoked")):
                expect(page.locator("#key-message")).to_contain_text(prompt)
                page.fill("#key", attempt)
                page.keyboard.press("Enter")
            describe(page, columns(), "y", "d", "cluster")
            run(page)
            expect(page.locator("#job progress")).to_be_visible()
            page.locator("#job").get_by_role("button", name="Cancel").click()
            expect(page.locator("#job .status")).to_have_text("cancelled")

            page.get_by_role("link", name="Jobs").click()
            page.locator(f"#jobs [data-job='{earlier}']").get_by_role("button").click()
            expect(page.locator("#jobs .status.cancelled")).to_have_count(2)
            assert ann.job(earlier)["status"] == "cancelled"
            page.select_option("#status-filter", "queued")
            expect(page.locator("#jobs")).to_contain_text("no jobs")
            page.click("#forget-key")
            expect(page.locator("#key")).to_be_visible()


def test_the_api_s_page_runs_an_example_offline(page, service):
    page.goto(f"{service.url}/docs#/jobs/submit_job")
    operation = page.locator("#operations-jobs-submit_job")
    operation.get_by_role("button", name="Try it out").click()
    operation.locator(".examples-select select").first.select_option("fit")
    expect(operation.locator("textarea")).to_contain_text('"method": "fit"')
    operation.get_by_role("button", name="Execute").click()
    expect(operation.locator(".live-responses-table tbody .response-col_status")).to_have_text(
        "202"
    )


def test_advice_fills_in_an_event_study_and_its_report_has_the_figure(page, service):
    data = staggered_columns((2,) * 8 + (3,) * 8 + (9,) * 8, periods=4, size=5)
    dates = np.array([3] * 8 + [4] * 8 + [0] * 8)[data["cluster"] - 1]
    page.goto(service.url)
    describe(page, data | {"k": np.where(dates, data["period"] - dates, -1)}, "y", "d", "cluster")
    page.fill("#formula", "y ~ C(k, ref=-1) | cluster + period")
    page.locator("#formula").blur()
    expect(page.locator("#method")).to_have_value("event_study")
    expect(page.locator("[data-method=event_study] [name=time]")).to_have_value("period")
    page.fill("[data-method=event_study] [name=measures]", "mean")
    page.select_option("[data-method=event_study] [name=estimator]", "quantile_did")
    page.select_option("[data-method=event_study] [name=check]", "false")
    run(page)
    report = page.frame_locator("#report")
    expect(report.locator("body")).to_contain_text("quantile difference in differences")
    expect(report.locator("figure").first).to_contain_text("The effects by event time")
