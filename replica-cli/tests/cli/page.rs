use std::fs;

use crate::folder::{Ended, Folder, TICK, query, repeating};

const METHOD: &str = "<script>document.title='ran'</script>";

fn with_page() -> Folder {
    let folder = Folder::new();
    folder.extend_board(&format!(r#"(export "canister_query {METHOD}" (func $careless))"#));
    folder.explain(&repeating(100, &[&query(METHOD), TICK]), &["--html", "page.html"]).exits(0);
    folder
}

fn chromium(folder: &Folder, flags: &[&str]) -> Ended {
    folder.chromium(&format!("file://{}", folder.path("page.html").display()), flags)
}

#[test]
fn the_page_holds_both_charts_and_the_findings_and_refers_to_nothing() {
    let page = with_page().read("page.html");

    assert_eq!(page.matches("<polyline").count(), 2 * 6);
    assert!(page.find("needless-read").unwrap() < page.find("<table").unwrap());
    for part in ["<script", "src=", "href=", "url(", "@import", "NaN"] {
        assert!(!page.contains(part), "the page holds {part}");
    }
}

#[test]
#[ignore = "needs Chromium, on PATH or in $CHROMIUM"]
fn in_a_browser_a_method_named_like_a_script_stays_text() {
    let dom = chromium(&with_page(), &["--dump-dom"]);

    dom.prints(r#"<th scope="row">&lt;script&gt;document.title='ran'&lt;/script&gt;</th>"#);
    dom.prints("<title>replica explain trace.jsonl</title>");
    assert!(!dom.stdout.contains("<script"));
}

#[test]
#[ignore = "needs Chromium, on PATH or in $CHROMIUM"]
fn in_a_browser_the_page_follows_the_colour_scheme() {
    let folder = with_page();
    let picture = |scheme: u8| {
        let scheme = format!("--blink-settings=preferredColorScheme={scheme}");
        chromium(&folder, &["--screenshot=page.png", &scheme]).exits(0);
        fs::read(folder.path("page.png")).unwrap()
    };

    assert!(picture(0) != picture(1));
}
