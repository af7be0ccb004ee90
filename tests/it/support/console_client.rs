//! Somebody in the console, without a browser.

use super::{Api, Reply, Server};

#[derive(Clone)]
pub struct ConsoleClient {
    pub api: Api,
    cookie: String,
    /// What the session's paths start with.
    pub root: String,
}

impl ConsoleClient {
    pub fn with_cookie(server: &Server, cookie: &str) -> Self {
        Self { api: server.with_token(""), cookie: cookie.into(), root: "/console".into() }
    }

    #[track_caller]
    pub fn admitted(server: &Server, reply: &Reply) -> Self {
        let cookie = reply.header("set-cookie");
        assert!(reply.status == 303 && cookie.contains("HttpOnly") && cookie.contains("SameSite=Lax"), "{reply:?}");
        Self::with_cookie(server, cookie.split(';').next().unwrap())
    }

    #[track_caller]
    pub fn with_token(server: &Server, token: &str) -> Self {
        Self::admitted(server, &server.post("/console/sign-in", format!("token={token}")))
    }

    /// Under the path of its own that a link leads to.
    #[track_caller]
    pub fn by_link(server: &Server, url: &str) -> Self {
        let reply = server.post(url.strip_prefix(&server.url).unwrap(), "");
        Self { root: reply.header("location").split("/org/").next().unwrap().into(), ..Self::admitted(server, &reply) }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.api.send("GET", &format!("{}{path}", self.root), &[("Cookie", &self.cookie)], b"")
    }

    pub fn post_raw(&self, path: &str, site: &str, form: &str) -> Reply {
        let headers = [("Cookie", self.cookie.as_str()), ("Sec-Fetch-Site", site)];
        self.api.send("POST", &format!("{}{path}", self.root), &headers, form.as_bytes())
    }

    pub fn csrf(&self) -> String {
        let mut page = self.get("");
        while page.status == 303 {
            page = self.get(page.header("location").strip_prefix(&self.root).unwrap());
        }
        page.text.split(r#"name="csrf" value=""#).nth(1).unwrap()[..64].into()
    }

    pub fn post(&self, path: &str, form: &str) -> Reply {
        self.post_raw(path, "same-origin", &format!("csrf={}&{form}", self.csrf()))
    }

    pub fn is_signed_out(&self) -> bool {
        self.get("").header("location") == "/console/sign-in"
    }

    /// Every page that links lead to from this one, by its path.
    #[track_caller]
    pub fn crawl(&self, start: &str) -> Vec<(String, Reply)> {
        let mut paths = vec![start.to_owned()];
        let mut pages = Vec::new();
        while let Some(path) = paths.get(pages.len()).cloned() {
            let page = self.get(&path);
            let link_start = format!("href=\"{}", self.root);
            assert!([200, 303].contains(&page.status), "{path}: {}", page.status);
            let links = page.text.split(&link_start).skip(1).filter_map(|rest| rest.split('"').next());
            for link in links.chain(page.header("location").strip_prefix(&self.root)) {
                let link = link.replace("&amp;", "&");
                paths.extend((!paths.contains(&link)).then_some(link));
            }
            pages.push((path, page));
        }
        pages
    }
}
