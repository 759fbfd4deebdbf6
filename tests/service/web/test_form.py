"""In a real browser: the page keeps the user's work, and runs what its form shows."""

import io

import docx
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.reports.results import HTML
from tests.service.web.browser import await_advice, describe, run, upload


def pupils(schools=24):
    """A small class, drawn within each school, adds nothing to the score. Girls score far more."""
    rng, n = np.random.default_rng(0), 24 * schools
    school, place = np.divmod(np.arange(n), 24)
    data = pd.DataFrame({"school": school, "small": place % 2, "girl": place // 2 % 2})
    data["score"] = 100 + 20 * data.girl + 3 * rng.normal(size=schools)[school] + rng.normal(size=n)
    return data.assign(town=np.where(school % 2, "rural", "urban"), late=place // 12)


@pytest.fixture
def form(page, service):
    page.goto(service.url)
    describe(page, pupils(), "score", "small", "school", "star.csv")
    page.get_by_text("Rows, weights and target").click()
    return page


def option(page, name):
    return page.locator(f"[data-method]:enabled [name={name}]")


def enter(page, control, text):
    """Type in a control, leave it, and wait for any advice that this asks for."""
    control = page.locator(control) if isinstance(control, str) else control
    control.fill(text)
    control.blur()
    await_advice(page)


def keep_quick(page, method=None):
    if method:
        page.select_option("#method", method)
    enter(page, option(page, "quantiles"), "0.5")
    option(page, "check").select_option("false")


def back(page):
    page.get_by_role("link", name="Analysis").click()


def shown(page):
    await_advice(page)
    script = "all => all.map(each => [each.name || each.id, each.value, each.checked])"
    return page.locator("#new-view :is(select, input):not(#file)").evaluate_all(script)


def test_effect_of_shows_what_is_tested(form, service):
    effect = form.locator("#effect")
    keep_quick(form)
    enter(form, "#formula", "log(score) ~ girl + small")
    expect(effect).to_have_value("girl")
    expect(form.locator("#controls").get_by_label("small")).to_be_checked()
    enter(form, "#target", "small")
    expect(effect).to_have_value("small")
    enter(form, "#target", "")
    form.select_option("#effect", "small")
    expect(form.locator("#formula")).to_have_value("log(score) ~ small + girl")
    assert service.client.result(run(form))["tests"][0]["term"] == "small"

    back(form)
    enter(form, "#formula", "score ~ I(town == 'rural') * late")
    term = effect.input_value()
    assert term.endswith(":late")
    assert service.client.job(run(form))["spec"]["target"] == term


def test_the_clusters_that_advice_gives_a_method_are_shown_and_used(page, service):
    data = pupils(8).assign(room=lambda rows: 2 * rows.school + rows.small)
    page.goto(service.url)
    describe(page, data, "score", "small", "room")
    page.locator("#fixed-effects").get_by_label("school").check()
    keep_quick(page, "crk")
    expect(page.get_by_label("Cluster, for this method").locator("visible=true")).to_have_value(
        "school"
    )
    assert service.client.job(run(page))["spec"]["cluster"] == "school"


def test_a_new_file_starts_from_its_own_advice(form):
    form.select_option("#estimator", "rif")
    keep_quick(form, "fit")
    describe(form, pupils(8), "score", "small", "school", "star.csv")
    expect(form.locator("#estimator")).to_have_value("")
    expect(form.locator("#method")).to_have_value("crk")
    expect(form.locator("[data-method=fit] [name=quantiles]")).to_have_value("")


def test_nothing_runs_on_advice_that_is_out_of_date(form, service):
    keep_quick(form)
    expect(form.locator("#method")).to_have_value("wild_bootstrap")
    held, before = [], service.client.get("/v1/jobs").json()["jobs"]
    form.route("**/ui/advice", lambda route: held.append(route))
    form.fill("#question [name=where]", "school < 8")
    with form.expect_request("**/ui/advice"):
        form.click("#submit")
    expect(form.locator("#submit")).to_be_disabled()
    form.unroute("**/ui/advice")
    expect(form.locator("#submit-message")).to_contain_text("Nothing has run yet")
    assert len(service.client.get("/v1/jobs").json()["jobs"]) == len(before)
    spec = service.client.job(run(form))["spec"]
    assert (spec["method"], spec["where"], spec["quantiles"]) == ("crk", "school < 8", [0.5])


def test_a_reload_or_a_reading_option_keeps_the_form(form, service):
    form.locator("#controls").get_by_label("girl").check()
    form.select_option("#estimator", "rif")
    keep_quick(form, "fit")
    enter(form, "#question [name=where]", "school > 0")
    form.get_by_text("Reading options").click()
    enter(form, "[name='study.effects']", "1, 2")
    before = shown(form)
    form.fill("[name=missing]", "23")
    with form.expect_response("**/ui/advice"):
        form.locator("[name=missing]").blur()
    after = shown(form)
    assert [new[0] for old, new in zip(before, after, strict=True) if old != new] == [
        "missing",
        "dataset",
    ]
    form.reload()
    assert shown(form) == after
    expect(form.locator("#upload-message")).to_contain_text("star.csv")
    # The page no longer holds the file, so it could not honour another reading option.
    expect(form.locator("[name=missing]")).to_be_disabled()
    assert service.client.result(run(form))["n_clusters"] == 22


def test_a_job_is_reopened_changed_and_set_beside_the_first(form, service):
    form.select_option("#estimator", "rif")
    keep_quick(form, "fit")
    first = run(form)
    back(form)
    describe(form, pupils(8), "score", "girl", "school", f"{HTML}.csv")
    keep_quick(form)
    other = run(form)

    form.goto(f"{service.url}/#jobs/{first}")
    form.get_by_role("button", name="Change and run again").click()
    expect(form.locator("#upload-message")).to_contain_text("star.csv")
    expect(form.locator("#effect")).to_have_value("small")
    form.locator("#controls").get_by_label("girl").check()
    second = run(form)
    one, two = (service.client.job(each, wait=60)["spec"] for each in (first, second))
    assert two == one | {"formula": "score ~ small + girl"}

    form.get_by_role("link", name="Jobs").click()
    rows = {each: form.locator(f"#jobs [data-job='{each}']") for each in (first, second, other)}
    for words in ("star.csv", "score ~ small + girl", "rif"):
        expect(rows[second]).to_contain_text(words)
    expect(rows[other]).to_contain_text(f"{HTML}.csv")
    for row in rows.values():
        row.get_by_role("checkbox").check()
    form.get_by_role("button", name="Set 3 jobs side by side").click()
    expect(form.locator("#comparison table")).to_contain_text(f"{HTML}.csv")
    assert form.locator("main img").count() == 1
    with form.expect_download() as download:
        form.locator("#comparison").get_by_role("button", name="CSV").click()
    table = pd.read_csv(download.value.path())
    estimates = [row for each in rows for row in service.client.result(each)["estimates"]]
    assert sorted(table.estimate) == pytest.approx(sorted(row["estimate"] for row in estimates))


def test_a_job_from_the_api_reopens_as_it_was_and_waits_for_data_that_are_gone(page, service):
    data = pupils(21).round()
    dataset = service.client.upload(data.to_csv(index=False).encode())
    spec = {"method": "wild_bootstrap", "dataset": dataset, "formula": "score ~ small + girl"}
    spec |= {"cluster": "school + late", "quantiles": [0.25, 0.5], "draws": 19, "check": False}
    spec |= {"restrictions": ["girl - small"], "predict_at": {"girl": [0, 1]}, "seed": 5}
    service.client.result(first := service.client.submit(spec))
    assert service.client.delete(f"/v1/datasets/{dataset}").is_success
    page.goto(f"{service.url}/#jobs/{first}")
    page.get_by_role("button", name="Change and run again").click()
    expect(page.locator("#upload-message")).to_contain_text("no longer has these data")
    upload(page, data)
    expect(page.locator("#effect")).to_have_value('["girl - small"]')
    assert service.client.job(run(page))["spec"] == spec


def test_the_power_study_draws_and_tests_the_treatment_as_the_data_have_it(form, service):
    keep_quick(form, "fit")
    enter(form, "#formula", "score ~ girl + small")
    enter(form, "#question [name=where]", "small == 0")
    for name, text in (("treatment", "small"), ("replications", "10"), ("effects", "1,000")):
        form.fill(f"[name='study.{name}']", text)
    form.click("#start-study")
    expect(form.locator("[name='study.effects'] + .fault")).to_contain_text("one number or several")
    form.fill("[name='study.effects']", "1000")
    expect(form.locator("#study-scale")).to_be_hidden()
    first = run(form, "#start-study")
    study = service.client.result(first)
    assert study["provenance"]["spec"]["process"]["block"] == "school"
    size, power = (row["rate"] for row in study["details"]["rejections"] if row["primary"])
    assert size < 0.5 < power

    form.get_by_role("button", name="Change and run again").click()
    expect(form.locator("#formula")).to_have_value("score ~ girl + small")
    enter(form, "#formula", "log(score) ~ girl + small")
    expect(form.locator("#study-scale")).to_contain_text("added to it before log(score)")
    second = run(form, "#start-study")
    expect(form.frame_locator("#report").locator("main")).to_contain_text("effect_before_transform")
    one, two = (service.client.job(each)["spec"] for each in (first, second))
    one["methods"][0]["formula"] = "log(score) ~ girl + small"
    assert two == one


def test_each_table_and_figure_downloads_under_a_telling_name(form):
    form.select_option("#estimator", "rif")
    keep_quick(form, "crk")
    job = run(form)
    form.get_by_text("Each table and figure").click()
    report = form.frame_locator("#report")
    expect(report.locator(".verdict")).to_be_visible()
    for caption in report.locator("caption").all_inner_texts():
        expect(form.get_by_role("group", name=f"Table: {caption}")).to_be_visible()
    assert form.get_by_role("group", name="Figure:").count() == report.locator("img").count() == 3
    for group, button, ending, start in (
        ("Figure: Clusters", "PDF", "clusters.pdf", b"%PDF"),
        ("Table: Each cluster", "CSV", "clusters.csv", b"cluster,"),
        ("Table for a paper", "LaTeX", "paper.tex", b"% Needs"),
    ):
        with form.expect_download() as download:
            form.get_by_role("group", name=group).get_by_role("button", name=button).click()
        assert download.value.suggested_filename == f"star_score-small_rif_crk_{job[-6:]}_{ending}"
        assert download.value.path().read_bytes().startswith(start)


def test_a_text_outcome_and_a_word_file_get_their_own_remedies(form):
    form.select_option("#outcome", "town")
    expect(form.locator(".fault")).to_contain_text("make a 0/1 outcome")
    remedy = form.locator(".fault").inner_text().rpartition(": ")[2].rstrip(".")
    enter(form, "#formula", f"{remedy} ~ small")
    expect(form.locator("#advice .verdict")).to_be_visible()
    docx.Document().save(file := io.BytesIO())
    upload(form, file.getvalue(), "paper.docx")
    expect(form.locator("#upload-message")).to_contain_text("is a Word document")


def test_advice_and_jobs_fit_a_phone(form):
    def overflows(part):
        script = "all => all.filter(each => each.getBoundingClientRect().right > 360).length"
        return form.locator(f"{part} *:visible").evaluate_all(script)

    form.set_viewport_size({"width": 360, "height": 640})
    assert not overflows("#new-view")
    assert form.locator("#advice td:last-child").first.bounding_box()["width"] > 300
    keep_quick(form, "fit")
    run(form)
    form.get_by_role("link", name="Jobs").click()
    expect(form.locator("#jobs .status").first).to_be_visible()
    assert not overflows("#jobs-view")
