//! The status page. It holds no data: its script reads the API, and so needs the same token as any other client.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};
use tallyline_server::http::Page;

/// The policy admits one script, by its hash, so the files are joined. They keep to ES2020 without `?.` and `??`, which
/// Debian's eslint cannot parse.
const SCRIPT: &str = concat!(
    include_str!("script/api.js"),
    include_str!("script/elements.js"),
    include_str!("script/parts.js"),
    include_str!("script/drawings.js"),
    include_str!("script/sections.js"),
    include_str!("script/polling.js"),
);

const STYLE: &str = include_str!("status.css");

pub(crate) fn page() -> Page {
    static HTML: LazyLock<String> = LazyLock::new(|| {
        let (style, script) = (format!("<style>{STYLE}</style>"), format!("<script type=\"module\">{SCRIPT}</script>"));
        include_str!("status.html").replace("<!-- style -->", &style).replace("<!-- script -->", &script)
    });
    // Only these two texts may run, so even a name that got into the page as markup would do nothing.
    static POLICY: LazyLock<String> = LazyLock::new(|| {
        let [style, script] = [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())));
        format!(
            "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'; \
             img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )
    });
    Page { html: &HTML, policy: &POLICY }
}
