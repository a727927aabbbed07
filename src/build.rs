//! The build script. It has the linker send the calls of some of Lua's C functions to
//! `services/scripting/vm`, which defines `__wrap_NAME` for each and calls the original as
//! `__real_NAME`. Without a flag, Lua silently keeps its own function, so a test covers each.

const WRAPPED: &[&str] = &[
    "luaL_addlstring",
    "luaL_addvalue",
    "luaL_prepbuffer",
    "luaM_growaux_",
    "luaM_realloc_",
    "luaS_newlstr",
    "lua_call",
    "lua_checkstack",
    "lua_lessthan",
];

fn main() {
    // Without this line, any change in the package would run the script again.
    println!("cargo::rerun-if-changed={}", file!());
    for function in WRAPPED {
        println!("cargo::rustc-link-arg=-Wl,--wrap={function}");
    }
}
