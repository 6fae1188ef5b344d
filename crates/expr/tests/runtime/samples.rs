//! A request, and expressions that are true of it, each with its stored form.
//!
//! Plans are stored, so these forms must keep their meaning. The host tests check that the compiler
//! writes them, and the run-time tests that they are true.

use serde_json::json;
use tokenweir_expr::{Input, Value};

pub fn request(input: &Input) -> Option<Value> {
    Some(match input {
        Input::Model => "gpt-4".into(),
        Input::RequestPath => "/v1/chat/completions?a=1".into(),
        Input::RequestSize => Value::Uint(5_000_000_000),
        // 2024-02-29T23:30:15.250Z, a Thursday.
        Input::RequestTime => Value::Uint(1_709_249_415_250),
        Input::Header(name) if name == "x-tier" => "gold".into(),
        Input::Headers => Value::from_json(&json!({"x-tier": "gold"})),
        Input::Body(pointer) if pointer == "/max_tokens" => Value::from_json(&json!(256)),
        Input::Auth => Value::from_json(&json!({"identity": {
            "userid": "alice", "org": 42.0, "groups": "free,beta", "roles": ["dev", "ops"],
        }})),
        _ => return None,
    })
}

#[rustfmt::skip]
pub const TRUE: &[(&str, &str)] = &[
    ("request.headers['X-Tier'] == 'gold'", "v1 eq $header:x-tier 'gold"),
    ("!('x-user' in request.headers)", "v1 not present $header:x-user"),
    ("request.headers.exists(k, k.startsWith('x-'))", "v1 exists $request.headers startsWith @0 'x-"),
    ("requestBodyJSON('model') in ['gpt-4', 'a b%']", "v1 in else $model #null list/2 'gpt-4 'a%20b%25"),
    ("requestBodyJSON('/max_tokens') + 1 == 257", "v1 eq add $body:/max_tokens #1 #257"),
    ("requestBodyJSON('user') == null", "v1 eq $body:/user #null"),
    ("request.size > 4294967296", "v1 gt $request.size #4294967296"),
    ("auth.identity.org == 42", "v1 eq at at $auth 'identity 'org #42"),
    ("'ops' in request.auth.claims.roles", "v1 in 'ops at at $auth 'identity 'roles"),
    ("!has(auth.identity.tier)", "v1 not has at $auth 'identity 'tier"),
    ("!has(metadata.filter_metadata)", "v1 not has $metadata 'filter_metadata"),
    ("request.id == '' || false || true", "v1 or/3 eq $request.id ' #false #true"),
    ("!(1 / 0 == 1 && false)", "v1 not and eq div #1 #0 #1 #false"),
    ("!!true", "v1 not not #true"),
    (r"request.path.matches(r'^/v\d/')", r"v1 ~^/v\d/ $request.path"),
    ("[1, 2].all(a, [3].exists_one(b, a < b))", "v1 all list/2 #1 #2 exists_one list/1 #3 lt @1 @0"),
    ("[1, 2, 3].map(n, n != 2, -n) == [-1, -3]", "v1 eq transform/3 list/3 #1 #2 #3 ne @0 #2 neg @0 list/2 #-1 #-3"),
    ("{'a': 1.5}.filter(k, true).size() >= 1", "v1 ge size filter map/2 'a #1.5d #true #1"),
    ("18446744073709551615u % 10u * 2u - 1u <= 9u", "v1 le sub mul rem #18446744073709551615u #10u #2u #1u #9u"),
    ("(true ? string(b'hi') : '') == 'hi'", "v1 eq if #true string #6869x ' 'hi"),
    ("type(auth.identity.roles) == list", "v1 eq type at at $auth 'identity 'roles #list"),
    ("uint(double(int('7')) / 2.0) == 3u", "v1 eq uint div double int '7 #2.0d #3u"),
    ("bool('t') && size(bytes('é')) == 2", "v1 and bool 't eq size bytes 'é #2"),
    ("'aé,b'.split(',').join('-').upperAscii() == 'Aé-B'", "v1 eq upperAscii join/2 split 'aé,b ', '- 'Aé-B"),
    ("'a,b,c'.split(',', 4294967297).size() == 3", "v1 eq size split/3 'a,b,c ', #4294967297 #3"),
    ("'aéc'.split('', 2) == ['a', 'éc']", "v1 eq split/3 'aéc ' #2 list/2 'a 'éc"),
    ("'ab'.replace('', '-', 2) == '-a-b'", "v1 eq replace/4 'ab ' '- #2 '-a-b"),
    ("' Ab'.trim().lowerAscii().reverse().endsWith('a')", "v1 endsWith reverse lowerAscii trim '%20Ab 'a"),
    ("'éab'.substring(1).charAt(1).contains('b')", "v1 contains charAt substring 'éab #1 #1 'b"),
    ("'éaéa'.indexOf('a', 2) == 'éaéa'.lastIndexOf('a')", "v1 eq indexOf/3 'éaéa 'a #2 lastIndexOf 'éaéa 'a"),
    ("strings.quote('\\n') == r'\"\\n\"'", "v1 eq quote '%0A '\"\\n\""),
    ("string(request.time) == '2024-02-29T23:30:15.25Z'", "v1 eq string $request.time '2024-02-29T23:30:15.25Z"),
    ("request.time.getDayOfWeek() == 4", "v1 eq getDayOfWeek $request.time #4"),
    ("request.time.getDate('+01:00') == 1", "v1 eq getDate/2 $request.time #3600 #1"),
    ("request.time.getHours('-05:30') == 18", "v1 eq getHours/2 $request.time #-19800 #18"),
    ("request.time.getMilliseconds() == 250", "v1 eq getMilliseconds $request.time #250"),
    ("string(duration('-1h1.5s')) == '-3601.5s'", "v1 eq string duration '-1h1.5s '-3601.5s"),
    ("(request.time - timestamp('2024-03-01T00:00:00+01:00')).getMinutes() == 30",
     "v1 eq getMinutes sub $request.time timestamp '2024-03-01T00:00:00+01:00 #30"),
];
