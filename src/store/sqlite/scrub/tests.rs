use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::store::{Location, db::Count, sqlite::pages::PageKind};

const ERASED: &str = "ERASED-ROW";

/// With a table whose rows come in random order and of all sizes, so that pages split, merge and overflow.
fn store_in(folder: &std::path::Path, page_size: usize, auto_vacuum: u8) -> Store {
    let file = folder.join("hooklog.db");
    let settings = format!("PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {auto_vacuum}");
    let table = "CREATE TABLE sample (id INTEGER PRIMARY KEY, text TEXT); CREATE INDEX by_text ON sample (text)";
    let mut conn = SqliteConnection::establish(file.to_str().unwrap()).unwrap();
    diesel::connection::SimpleConnection::batch_execute(&mut conn, &format!("{settings}; {table}")).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    Store::open(Location::Sqlite(file), runtime.handle().clone()).unwrap()
}

fn insert(store: &Store, rng: &mut StdRng, count: usize, erased_share: f64) {
    let mut row = |_| {
        let id = rng.random::<u32>();
        let mark = if rng.random_bool(erased_share) { ERASED } else { "kept" };
        let repeats = [1, 3, 10, 60][rng.random_range(0..4)];
        format!("({id}, '{}')", format!("{:x} {mark} ", rng.random::<u16>()).repeat(repeats))
    };
    let rows: Vec<String> = (0..count).map(&mut row).collect();
    store.write_blocking(|db| db.execute(&format!("INSERT OR IGNORE INTO sample VALUES {}", rows.join(",")))).unwrap();
}

fn erased_copies_in(store: &Store, folder: &std::path::Path) -> usize {
    assert!(store.try_emptying_log().unwrap());
    // Through another process, since closing the file in this one would drop SQLite's locks.
    let bytes = std::process::Command::new("cat").arg(folder.join("hooklog.db")).output().unwrap().stdout;
    memchr::memmem::find_iter(&bytes, ERASED).count()
}

#[test]
fn the_kind_of_every_page_is_the_one_that_sqlite_gives() {
    for (page_size, auto_vacuum) in [(512, 0), (512, 1), (1024, 2), (8192, 1), (65_536, 0)] {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = StdRng::seed_from_u64(1);
        let store = store_in(folder.path(), page_size, auto_vacuum);
        insert(&store, &mut rng, 6000, 0.3);
        let compare = |db: &mut Db| {
            db.execute(&format!("DELETE FROM sample WHERE text LIKE '%{ERASED}%'"))?;
            let query = diesel::sql_query("SELECT pageno AS count FROM dbstat WHERE pagetype <> 'overflow' ORDER BY 1");
            let in_trees: Vec<i64> = run!(db, |conn| query.load::<Count>(conn))?.iter().map(|row| row.count).collect();
            let layout = Layout::of(&db.page(1)?);
            let count = db.page_count()?;
            let mut pages = db.pages(1..count + 1)?;
            pages.retain(|page| matches!(layout.kind_of(page), PageKind::Tree { .. }));
            assert_eq!(pages.iter().map(|page| page.pgno).collect::<Vec<_>>(), in_trees, "{page_size} {auto_vacuum}");
            Ok(())
        };
        store.write_blocking(compare).unwrap();
    }
}

#[test]
fn no_copy_escapes_in_a_page_that_moves_during_the_scrub() {
    for (seed, auto_vacuum) in (0..6).zip([0, 1].into_iter().cycle()) {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = StdRng::seed_from_u64(seed);
        let store = store_in(folder.path(), 4096, auto_vacuum);
        (0..10).for_each(|_| insert(&store, &mut rng, 1000, 0.2));
        store.write_blocking(|db| db.execute(&format!("DELETE FROM sample WHERE text LIKE '%{ERASED}%'"))).unwrap();
        assert!(erased_copies_in(&store, folder.path()) > 0);

        let mut scrub = Scrub::start(&store).unwrap();
        scrub.pages_per_step = 100;
        while scrub.step().unwrap() {
            insert(&store, &mut rng, 100, 0.0);
            let start = rng.random::<u32>();
            let delete = format!("DELETE FROM sample WHERE id BETWEEN {start} AND {start} + 200000000");
            store.write_blocking(|db| db.execute(&delete)).unwrap();
        }
        assert_eq!(erased_copies_in(&store, folder.path()), 0, "seed {seed}");
        let faults = "SELECT count(*) AS count FROM pragma_integrity_check WHERE integrity_check <> 'ok'";
        assert_eq!(store.read_blocking(|db| db.count(faults)).unwrap(), 0);
    }
}
