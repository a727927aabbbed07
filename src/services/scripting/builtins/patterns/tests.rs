//! Compares the functions with Lua's own, on random patterns, well formed or not.

use mlua::{Function, Lua, LuaString};

const PATTERN_PARTS: &[&str] = &[
    "a", "a", "b", "1", " ", ".", ".", "*", "*", "+", "-", "?", "(", ")", "()", "(.)", "(a*)", "^",
    "$", "%", "[", "[^", "]", "[ab]", "[^a]", "[a-c]", "[%d_]", "[a-%%]", "%a", "%c", "%d", "%l",
    "%p", "%s", "%u", "%w", "%x", "%z", "%A", "%S", "%W", "%.", "%0", "%1", "%2", "%b", "%b()",
    "%baa", "%f", "%f[%w]", "%f[%z]", "\0", "é",
];
const SUBJECT_PARTS: &[&str] =
    &["a", "a", "a", "b", "ab", "F", "1", " ", "\x0b", "(", ")", "]", "%", "-", "^", "\0", "é"];
const TEMPLATE_PARTS: &[&str] = &["x", "%", "%%", "%0", "%1", "%2"];

/// Gives a function that describes all that a library does with the same arguments.
const DESCRIBE: &str = "
    local function show(...)
        local parts = {}
        for i = 1, select('#', ...) do
            local value = select(i, ...)
            parts[i] = type(value) .. ':' .. tostring(value)
        end
        return table.concat(parts, ',')
    end
    local lookup = { a = 'A', b = false, ab = {}, [1] = 1.5 }
    return function(library, subject, pattern, template, number)
        local function all_matches()
            local shown, next_match = {}, library.gmatch(subject, pattern)
            repeat shown[#shown + 1] = show(next_match()) until shown[#shown] == ''
            return table.concat(shown, ';')
        end
        return table.concat({
            show(pcall(library.find, subject, pattern, number)),
            show(pcall(library.find, subject, pattern, number, true)),
            show(pcall(library.match, subject, pattern, number)),
            show(pcall(all_matches)),
            show(pcall(library.gsub, subject, pattern, template, number)),
            show(pcall(library.gsub, subject, pattern, show)),
            show(pcall(library.gsub, subject, pattern, lookup)),
            show(pcall(library.gsub, subject, number, number)),
        }, '\\n')
    end";

#[test]
fn results_and_errors_are_those_of_lua() {
    let lua = Lua::new();
    let (ours, stock) = (lua.create_table().unwrap(), lua.load("string").eval().unwrap());
    super::install(&lua, &ours).unwrap();
    let describe: Function = lua.load(DESCRIBE).eval().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50_000 {
        let number = random.bool().then(|| random.i32(-12..12));
        let mut join = |parts: &[&str], most: usize| -> String {
            (0..random.usize(..=most)).map(|_| *random.choice(parts).unwrap()).collect()
        };
        let (subject, pattern) = (join(SUBJECT_PARTS, 10), join(PATTERN_PARTS, 6));
        let template = join(TEMPLATE_PARTS, 3);
        let [found, expected] = [&ours, &stock].map(|library| {
            let arguments = (library, &*subject, &*pattern, &*template, number);
            describe.call::<LuaString>(arguments).unwrap()
        });
        assert_eq!(found, expected, "{subject:?} {pattern:?} {template:?} {number:?}");
    }
}
