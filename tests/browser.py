"""A report in a real browser."""


def look_at(page, folder, *charts):
    """Its text, once these charts are drawn with no fault, no request and no markup of a user's."""
    faults, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (folder / "report.html").as_uri())
    for chart in charts:
        canvas = page.locator(f"#{chart}[data-from]")
        assert canvas.evaluate("canvas => canvas.dataset.to - canvas.dataset.from") > 0
    assert not faults and requests == [address] and not page.locator("img, b b, td b").count()
    return page.inner_text("body")
