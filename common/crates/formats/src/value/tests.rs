//! Seeded properties of the column builder and its fast paths.

use arrow::array::{Array, StringViewArray};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use thresher_base::Location;
use thresher_job::{Job, JobFile, Overrides};

use super::digits::parse_short_double;
use super::views::ViewBuilder;
use super::{ColumnBuilder, Style};

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_short_double_is_what_the_standard_library_reads(texts in vec("-?[0-9]{0,9}(\\.[0-9]{0,8})?|[-0-9./:é]{0,9}", 40)) {
        let plain = regex::Regex::new(r"^-?([0-9]+(?:\.([0-9]+))?)$").unwrap();
        for text in texts {
            let parts = plain.captures(&text).filter(|parts| parts[1].len() <= 8);
            let expected = parts.map(|parts| (text.parse::<f64>().unwrap().to_bits(), parts.get(2).map_or(0, |part| part.len())));
            prop_assert_eq!(parse_short_double(&text).map(|(number, decimals)| (number.to_bits(), decimals)), expected, "{}", text);
        }
    }

    #[test]
    fn views_are_those_that_arrow_makes(batches in vec(vec(prop::option::of("[ab\0é🌽]{0,20}"), 0..40), 3)) {
        let mut views = ViewBuilder::new();
        for texts in batches {
            for text in &texts {
                match text {
                    Some(text) => views.append(text).unwrap(),
                    None => views.append_null(),
                }
            }
            let built = views.finish();
            built.to_data().validate_full().unwrap();
            prop_assert_eq!(built, StringViewArray::from_iter(texts));
        }
    }

    #[test]
    fn the_fast_path_agrees_with_the_general_path(
        column in select(&["'text'", "{ type = 'text', case = 'upper' }", "{ type = 'text', digits = 5 }", "'double'", "'duration'", "'date'", "{ type = 'date', format = '%Y-%d-%m' }"][..]),
        mark in select(&["", "decimal = '.'", "decimal = ','"][..]),
        style in select(&[Style::Default, Style::DecimalComma, Style::Ambiguous][..]),
        texts in vec("-?[0-9]{1,6}([.,][0-9]{0,4})?|[abßŉ]{1,7}|PT?([0-9]{1,2}[HM])?|NA|(0000|1900|2000|20[1:]9)-[01][0-3]-[0-3][019]T?", 1..200),
    ) {
        let text = format!("name = 'j'\ninput = 'in'\noutput = 'out'\n[sources.s]\n{mark}\ncolumns.c = {column}");
        let file = JobFile::new("job.toml".into(), Location::from_path("/".as_ref()).unwrap(), text);
        let job = Job::parse(file, &Overrides::default()).unwrap();
        let read = |push: fn(&mut ColumnBuilder, &str)| {
            let mut builder = ColumnBuilder::new(&job.sources[0], 0).with_style(style);
            texts.iter().chain(&texts).for_each(|text| push(&mut builder, text));
            let values = builder.finish();
            (values.array.to_data(), values.invalid, format!("{:?}", builder.take_evidence()))
        };
        prop_assert_eq!(read(ColumnBuilder::push_text), read(ColumnBuilder::push_general));
    }

}
