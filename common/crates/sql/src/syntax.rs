//! SQL text to a syntax tree in which parameters are typed literals.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use datafusion::logical_expr::Volatility;
use datafusion::sql::sqlparser::ast::{
    self, CastKind, DataType, Expr, ObjectNamePart, SelectItem, SetExpr, TimezoneInfo, Value, Visit, VisitMut,
    VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan, Tokenizer, Word};
use thresher_base::wording::did_you_mean;
use thresher_job::{Dialect, Param, Params, Sql};

use super::session::planning_session;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::supported::{self, UnsupportedError};
use super::workarounds::{decimals_and_doubles, distinct_from_precedence, from_without_select};
use super::{fields, json, spark, spark_syntax, time_zone};

const MAX_NESTING: usize = 50;
/// The most operators in a row. The parser builds `a + b + c + ...` in a loop, but the code that walks the tree
/// recurses.
pub const MAX_CHAIN: usize = 200;
/// A join or a union needs as much stack as this many operators.
const RELATION_WEIGHT: usize = 4;

pub struct Tokens<'a> {
    text: &'a str,
    pub dialect: Dialect,
    /// Without white space and comments.
    tokens: Vec<TokenWithSpan>,
}

#[derive(Debug, Clone)]
pub struct Parsed<T> {
    pub tree: T,
    /// The parameters that it uses.
    pub params: BTreeMap<String, Param>,
    /// Whether it calls a function that may answer differently in another run.
    pub volatile: bool,
}

impl<T> Parsed<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Parsed<U> {
        Parsed { tree: change(self.tree), params: self.params, volatile: self.volatile }
    }
}

/// What some SQL sees at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Row,
    /// It may have aggregates, but no query.
    Partition,
    Job,
}

impl<'a> Tokens<'a> {
    pub fn of(sql: &'a Sql) -> Result<Self, SqlError> {
        Self::new(&sql.text, sql.dialect)
    }

    pub fn new(text: &'a str, dialect: Dialect) -> Result<Self, SqlError> {
        let mut this = Self { text, dialect, tokens: Vec::new() };
        let (tokens, quotes) = match dialect {
            Dialect::DataFusion => {
                (Tokenizer::new(&GenericDialect, text).tokenize_with_location(), "\"double quotes\"")
            }
            Dialect::Spark => (spark::lexer::tokenize(text), "`backticks`"),
        };
        this.tokens = tokens.map_err(|error| {
            let at = this.offset(error.location.line, error.location.column);
            let remedy = format!("text goes in 'single quotes', and a name with spaces in {quotes}");
            SqlError::new(Some(at..at), format!("this is not valid SQL: {}", error.message.to_lowercase()), remedy)
        })?;
        this.tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        this.check_chain_lengths()?;
        Ok(this)
    }

    pub fn query(&self, spellings: &Spellings, params: &Params) -> Result<Parsed<ast::Query>, SqlError> {
        let opens_query = |token: &Token| {
            *token == Token::LParen
                || is_keyword(token, &[Keyword::SELECT, Keyword::WITH, Keyword::VALUES, Keyword::FROM])
        };
        match self.tokens.first() {
            Some(first) if opens_query(&first.token) => {}
            first => return Err(not_a_query(first.map(|first| self.range(first.span)))),
        }
        let query = self.parse(spellings, Parser::parse_query)?;
        self.bind(*query, spellings, params, Scope::Job)
    }

    pub fn expression(&self, scope: Scope, spellings: &Spellings, params: &Params) -> Result<Parsed<Expr>, SqlError> {
        if let Some(first) = self.tokens.first().filter(|first| is_keyword(&first.token, &[Keyword::SELECT])) {
            let (cause, remedy) = match scope {
                Scope::Row => {
                    ("a check is a condition, not a query", "write only what would follow WHERE, such as `amount >= 0`")
                }
                _ => {
                    ("a metric is an aggregate, not a query", "write only what would follow SELECT, such as `count(*)`")
                }
            };
            return Err(SqlError::new(Some(self.range(first.span)), cause, remedy));
        }
        self.bind(self.parse(spellings, Parser::parse_expr)?, spellings, params, scope)
    }

    fn parse<T>(
        &self,
        spellings: &Spellings,
        rule: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
    ) -> Result<T, SqlError> {
        let (mut tokens, parser) = match self.dialect {
            Dialect::DataFusion => (json::operators_as_subscripts(&self.tokens), Parser::new(&GenericDialect)),
            Dialect::Spark => (self.tokens.clone(), Parser::new(&spark::lexer::Spark)),
        };
        // In Spark an alias keeps its letter case, also where it names a struct's field.
        let aliases = self.tokens.windows(2).filter_map(|pair| match &pair[1].token {
            Token::Word(alias) if self.dialect == Dialect::Spark && is_keyword(&pair[0].token, &[Keyword::AS]) => {
                Some(&*alias.value)
            }
            _ => None,
        });
        let with_aliases = (self.dialect == Dialect::Spark).then(|| spellings.clone().with_fallback(aliases));
        let spellings = with_aliases.as_ref().unwrap_or(spellings);
        for token in &mut tokens {
            if let Token::Word(Word { value, quote_style: None, .. }) = &mut token.token {
                *value = spellings.spell(value);
            }
        }
        let mut parser = parser.with_recursion_limit(MAX_NESTING).with_tokens_with_locations(tokens);
        let tree = rule(&mut parser).map_err(|error| self.syntax_error(error))?;
        let mut ended = false;
        while parser.consume_token(&Token::SemiColon) {
            ended = true;
        }
        let next = parser.peek_token();
        let at = self.range(next.span);
        match next.token {
            Token::EOF => Ok(tree),
            _ if ended => {
                Err(SqlError::new(Some(at), "there is more than one statement", "give each query a table, or use WITH"))
            }
            _ => {
                let cause = format!("this is not valid SQL: `{}` is not expected here", &self.text[at.clone()]);
                Err(SqlError::new(Some(at), cause, "look for a missing comma or a misspelt keyword just before it"))
            }
        }
    }

    /// The parser gives the position and the expected token only inside its message, so this reads them from there.
    fn syntax_error(&self, error: ParserError) -> SqlError {
        let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
            return SqlError::new(
                None,
                "the SQL is nested too deeply",
                "move inner queries to WITH or to other tables",
            );
        };
        let (message, place) = message.rsplit_once(" at Line: ").unwrap_or((&message, ""));
        let place =
            place.split_once(", Column: ").and_then(|(line, column)| line.parse().ok().zip(column.parse().ok()));
        let found = self.tokens.iter().find(|token| place == Some((token.span.start.line, token.span.start.column)));
        let at = found.or(self.tokens.last()).map(|token| self.range(token.span));
        let wanted = message.strip_prefix("Expected: ").and_then(|rest| rest.split_once(", found"));
        let cause = match (wanted, found) {
            (Some((wanted, _)), Some(found)) => {
                format!("expected {wanted}, found `{}`", &self.text[self.range(found.span)])
            }
            (Some((wanted, _)), None) => format!("it ends where {wanted} is expected"),
            (None, _) => message.to_owned(),
        };
        let remedy = "correct it here or just before; a column named like a keyword needs \"double quotes\"";
        SqlError::new(at, format!("this is not valid SQL: {cause}"), remedy)
    }

    fn bind<T: Visit + VisitMut>(
        &self,
        mut tree: T,
        spellings: &Spellings,
        declared: &Params,
        scope: Scope,
    ) -> Result<Parsed<T>, SqlError> {
        let unsupported = |UnsupportedError { what, word, remedy }| {
            SqlError::new(self.find(&word), format!("{what} is not supported"), remedy)
        };
        spark_syntax::translate(&mut tree, self.dialect).map_err(unsupported)?;
        let mut binder = Binder { tokens: self, spellings, declared, scope, params: BTreeMap::new(), volatile: false };
        if let ControlFlow::Break(error) = VisitMut::visit(&mut tree, &mut binder) {
            return Err(error);
        }
        supported::check(&tree).map_err(unsupported)?;
        Ok(Parsed { tree, params: binder.params, volatile: binder.volatile })
    }

    fn check_chain_lengths(&self) -> Result<(), SqlError> {
        use Keyword::{AND, AT, BETWEEN, EXCEPT, ILIKE, IN, INTERSECT, IS, JOIN, LIKE, OR, UNION, WHEN};
        let mut chain = Chain::default();
        // The chain that each open bracket interrupted.
        let mut interrupted = Vec::new();
        for TokenWithSpan { token, span } in &self.tokens {
            match token {
                Token::LParen | Token::LBracket => {
                    interrupted.push(chain);
                    chain = Chain { enclosing: chain.length(), ..Chain::default() };
                }
                Token::RParen | Token::RBracket => chain = interrupted.pop().unwrap_or_default(),
                Token::Comma => chain.operators = 0,
                _ if is_keyword(token, &[WHEN]) => chain.operators = 0,
                _ if is_keyword(token, &[UNION, EXCEPT, INTERSECT, JOIN]) => {
                    chain.operators = 0;
                    chain.relations += RELATION_WEIGHT;
                }
                _ if is_keyword(token, &[AND, OR, IS, IN, LIKE, ILIKE, BETWEEN, AT]) => chain.operators += 1,
                Token::Word(_)
                | Token::Number(..)
                | Token::SingleQuotedString(_)
                | Token::Placeholder(_)
                | Token::Period => {}
                _ => chain.operators += 1,
            }
            if chain.length() > MAX_CHAIN {
                let relations = MAX_CHAIN / RELATION_WEIGHT;
                let cause = format!(
                    "the SQL is over the limit of {MAX_CHAIN} operators, or {relations} joins or unions, in a row"
                );
                return Err(SqlError::new(Some(self.range(*span)), cause, "use IN (...) for a list, or split it up"));
            }
        }
        Ok(())
    }

    /// The unquoted aliases of the query's own columns: as they are in the tree, and as they were written.
    pub fn aliases(&self, query: &ast::Query) -> Vec<(String, String)> {
        let mut body = query.body.as_ref();
        let select = loop {
            body = match body {
                SetExpr::Select(select) => break select,
                SetExpr::Query(inner) => &inner.body,
                SetExpr::SetOperation { left, .. } => left,
                _ => return Vec::new(),
            };
        };
        let written = |item: &SelectItem| match item {
            SelectItem::ExprWithAlias { alias, .. } if alias.quote_style.is_none() => {
                let index = self.tokens.binary_search_by_key(&alias.span.start, |token| token.span.start).ok()?;
                Some((alias.value.clone(), self.tokens[index].token.to_string()))
            }
            _ => None,
        };
        select.projection.iter().filter_map(written).collect()
    }

    pub fn quoted_names(&self) -> impl Iterator<Item = &str> {
        self.tokens.iter().filter_map(|token| match &token.token {
            Token::Word(Word { value, quote_style: Some(_), .. }) => Some(value.as_str()),
            _ => None,
        })
    }

    pub fn is_quoted(&self, name: &str) -> bool {
        self.quoted_names().any(|quoted| quoted == name)
    }

    /// The first place where a name or a string literal occurs.
    pub fn find(&self, name: &str) -> Option<Range<usize>> {
        self.tokens.iter().find(|token| matches_name(&token.token, name)).map(|token| self.range(token.span))
    }

    /// Like [`Self::find`], but prefers a place after FROM or JOIN.
    pub fn find_table(&self, name: &str) -> Option<Range<usize>> {
        let reads = |pair: &&[TokenWithSpan]| {
            is_keyword(&pair[0].token, &[Keyword::FROM, Keyword::JOIN]) && matches_name(&pair[1].token, name)
        };
        self.tokens.windows(2).find(reads).map(|pair| self.range(pair[1].span)).or_else(|| self.find(name))
    }

    /// The byte offset of a line and a column, both counted from 1.
    pub fn offset(&self, line: u64, column: u64) -> usize {
        let start: usize = self.text.split_inclusive('\n').take(line.saturating_sub(1) as usize).map(str::len).sum();
        let within = self.text[start..].char_indices().nth(column.saturating_sub(1) as usize);
        within.map_or(self.text.len(), |(at, _)| start + at)
    }

    fn range(&self, span: Span) -> Range<usize> {
        let start = self.offset(span.start.line, span.start.column);
        start..self.offset(span.end.line, span.end.column).max(start)
    }
}

/// The operators in a row at one level of brackets, which is an estimate of the depth of the syntax tree there.
#[derive(Clone, Copy, Default)]
struct Chain {
    /// Since the last comma, WHEN, join or union.
    operators: usize,
    /// The weight of the joins and unions.
    relations: usize,
    /// The length of the chains outside the brackets.
    enclosing: usize,
}

impl Chain {
    fn length(self) -> usize {
        self.operators + self.relations + self.enclosing
    }
}

/// Where the first `;` outside quotes and comments is, and whether there is nothing before it.
pub fn end_of_statement(text: &str, dialect: Dialect) -> Option<(usize, bool)> {
    text.match_indices(';').find_map(|(at, _)| {
        let mut tokens = match dialect {
            Dialect::DataFusion => Tokenizer::new(&GenericDialect, &text[..=at]).tokenize().ok()?,
            Dialect::Spark => Tokenizer::new(&spark::lexer::Spark, &text[..=at]).tokenize().ok()?,
        };
        tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
        (tokens.pop()? == Token::SemiColon).then_some((at, tokens.is_empty()))
    })
}

/// The query `SELECT columns FROM table`.
pub fn select_from(table: &str, columns: Vec<Expr>) -> ast::Query {
    let [select, from] = ["SELECT", "FROM"].map(Token::make_keyword);
    let skeleton = vec![select, Token::Mul, from, Token::make_word(table, Some('"'))];
    let mut query = *Parser::new(&GenericDialect).with_tokens(skeleton).parse_query().expect("the skeleton is valid");
    if let SetExpr::Select(select) = query.body.as_mut() {
        select.projection = columns.into_iter().map(SelectItem::UnnamedExpr).collect();
    }
    query
}

fn not_a_query(at: Option<Range<usize>>) -> SqlError {
    SqlError::new(at, "this SQL is not a query", "write one SELECT; SQL only reads, and Thresher does the writing")
}

fn is_keyword(token: &Token, keywords: &[Keyword]) -> bool {
    matches!(token, Token::Word(word) if keywords.contains(&word.keyword))
}

fn matches_name(token: &Token, name: &str) -> bool {
    match token {
        Token::Word(Word { value, .. }) | Token::SingleQuotedString(value) => {
            value.to_lowercase() == name.to_lowercase()
        }
        _ => false,
    }
}

/// Replaces parameters with literals, and refuses what is not allowed in a query or a check.
struct Binder<'a> {
    tokens: &'a Tokens<'a>,
    spellings: &'a Spellings,
    declared: &'a Params,
    scope: Scope,
    params: BTreeMap<String, Param>,
    volatile: bool,
}

impl VisitorMut for Binder<'_> {
    type Break = SqlError;

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<SqlError> {
        if self.scope == Scope::Job {
            return ControlFlow::Continue(());
        }
        ControlFlow::Break(SqlError::new(
            self.tokens.find("select"),
            "a check cannot have a subquery",
            "to look a row up in another source, write `{ references = \"source\", on = [\"column\"] }`",
        ))
    }

    fn pre_visit_statement(&mut self, _: &mut ast::Statement) -> ControlFlow<SqlError> {
        ControlFlow::Break(not_a_query(None))
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<SqlError> {
        from_without_select::add_wildcard(select);
        fields::name_columns(select, self.spellings);
        match select.into {
            Some(_) => ControlFlow::Break(not_a_query(self.tokens.find("into"))),
            None => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<SqlError> {
        json::subscript_as_call(expr);
        fields::quote_after_subscripts(expr);
        match expr {
            // A function may share its name with a column, whose spelling it was then given.
            Expr::Function(call) => {
                if let [ObjectNamePart::Identifier(name)] = call.name.0.as_mut_slice() {
                    name.value = name.value.to_lowercase();
                    let function = planning_session().scalar_functions().get(&name.value);
                    if self.scope == Scope::Row && function.is_none() && is_multi_row_function(&name.value) {
                        let cause = format!("a check sees one row at a time, so it cannot use `{}`", name.value);
                        let remedy = "write it as a `metric`; for uniqueness, declare a `key`";
                        return ControlFlow::Break(SqlError::new(self.tokens.find(&name.value), cause, remedy));
                    }
                    self.volatile |=
                        function.is_some_and(|known| known.signature().volatility != Volatility::Immutable);
                }
            }
            Expr::Value(ast::ValueWithSpan { value: Value::Placeholder(written), span }) => {
                let name = written.strip_prefix('$').unwrap_or(written);
                let Some(param) = self.declared.get(name) else {
                    let known: Vec<String> = self.declared.names().map(|name| format!("${name}")).collect();
                    let remedy = match known.is_empty() {
                        true => "declare it under [params], and write it as `$name`".into(),
                        false => did_you_mean(written, known.iter().map(String::as_str)),
                    };
                    let cause = format!("unknown parameter `{written}`");
                    return ControlFlow::Break(SqlError::new(Some(self.tokens.range(*span)), cause, remedy));
                };
                let bound = literal(&param, *span);
                self.params.insert(name.to_owned(), param);
                *expr = bound;
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<SqlError> {
        distinct_from_precedence::restore(expr);
        time_zone::rewrite_as_call(expr);
        let Err(path) = json::expand_paths(expr) else { return ControlFlow::Continue(()) };
        let remedy = "a path has keys and positions, as in '$.items[0].sku'; for all items, unnest `json_get_array`";
        ControlFlow::Break(SqlError::new(
            self.tokens.find(&path),
            format!("the JSON path `{path}` is not supported"),
            remedy,
        ))
    }
}

/// Whether the function is an aggregate, a window function or `unnest`.
pub fn is_multi_row_function(function: &str) -> bool {
    planning_session().aggregate_functions().contains_key(function)
        || planning_session().window_functions().contains_key(function)
        || ["unnest", "unnest_outer"].contains(&function)
}

fn literal(param: &Param, span: Span) -> Expr {
    let value = |value: Value| Expr::Value(value.with_span(span));
    let cast = |text: String, data_type| Expr::Cast {
        kind: CastKind::Cast,
        expr: Box::new(value(Value::SingleQuotedString(text))),
        data_type,
        array: false,
        format: None,
    };
    match param {
        Param::Text(text) => value(Value::SingleQuotedString(text.clone())),
        Param::Int(number) => value(Value::Number(number.to_string(), false)),
        Param::Double(number) => value(Value::Number(decimals_and_doubles::parameter_text(*number), false)),
        Param::Bool(flag) => value(Value::Boolean(*flag)),
        Param::Date(date) => cast(date.to_string(), DataType::Date),
        Param::Timestamp(timestamp) => cast(timestamp.to_string(), DataType::Timestamp(Some(6), TimezoneInfo::None)),
    }
}
