//! Prints the time to compile and to evaluate typical expressions.

fn main() {
    #[cfg(not(target_arch = "wasm32"))]
    host::run();
}

#[cfg(not(target_arch = "wasm32"))]
mod host {
    use std::hint::black_box;
    use std::time::Instant;

    use tokenweir_expr::compile::{Role, compile, compile_any};
    use tokenweir_expr::{Input, Value};

    /// Prints the mean of the fastest of five rounds, since the others met noise.
    fn time(what: &str, count: u32, mut work: impl FnMut(u32)) {
        let rounds = (0..5).map(|round| {
            let start = Instant::now();
            (round * count..(round + 1) * count).for_each(&mut work);
            start.elapsed() / count
        });
        println!("{what:48} {:?}", rounds.min().unwrap_or_default());
    }

    pub fn run() {
        let cost = |n| format!("input_tokens + cached_input_tokens / 10u + output_tokens * {n}u");
        let predicate = |n| format!("auth.identity.groups.split(',').exists(g, g == 'tier{n}')");
        time("compile a cost", 1000, |n| {
            drop(black_box(compile(&cost(n), Role::Cost)))
        });
        time("compile a predicate", 1000, |n| {
            drop(black_box(compile(&predicate(n), Role::Predicate)))
        });
        time("compile a cost of a shape not seen before", 200, |n| {
            let terms = (0..5)
                .map(|place| ["+ 1u", "- 1u", "* 2u", "/ 2u"][(n as usize >> (2 * place)) % 4]);
            drop(black_box(compile(
                &format!("total_tokens {}", terms.collect::<String>()),
                Role::Cost,
            )));
        });
        time("compile a list of 2,000 names", 1, |n| {
            let names = "'name',".repeat(2000 + n as usize);
            compile_any(&format!("request.host in [{names}]")).expect("it is within the limits");
        });

        let auth =
            Value::from_json(&serde_json::json!({"identity": {"groups": "staff,beta,tier1"}}));
        let inputs = |input: &Input| {
            Some(if *input == Input::Auth {
                auth.clone()
            } else {
                Value::Uint(1000)
            })
        };
        let cost = compile(&cost(6), Role::Cost).expect("it is valid").program;
        let predicate = compile(&predicate(1), Role::Predicate)
            .expect("it is valid")
            .program;
        time("evaluate the cost", 100_000, |_| {
            assert_eq!(cost.cost(&inputs), Ok(7100))
        });
        time("evaluate the predicate", 100_000, |_| {
            assert_eq!(predicate.test(&inputs), Ok(true))
        });
        let ten = "[0,1,2,3,4,5,6,7,8,9].all(i, ";
        let endless =
            compile_any(&format!("{}true{}", ten.repeat(9), ")".repeat(9))).expect("it is valid");
        time("reach the step limit", 5, |_| {
            assert!(endless.test(&inputs).is_err())
        });
    }
}
