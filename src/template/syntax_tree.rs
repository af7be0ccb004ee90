//! Parses, rewrites, compiles and runs a template. This is the only file that uses MiniJinja's `machinery`, which is
//! unstable. The version is pinned, and the tests at the end fail if an upgrade changes what this file assumes.
//!
//! The rewrite lets fuel (MiniJinja's limit on work) bound a template's real cost, and takes calculations and
//! comparisons away from MiniJinja, which would use doubles. Without the rewrite, it charges for a list by its length,
//! not by what it holds, and evaluates constant expressions without any fuel. So a short template could make it
//! print or compare gigabytes. After the rewrite, every operand and every result passes through a function of
//! `runtime`, which first charges for its whole size. What cannot be bounded that way is refused.

use std::{collections::BTreeMap, sync::LazyLock};

use minijinja::{
    AutoEscape, Value,
    machinery::{
        self, CodeGenerator, Instructions, Span, Token,
        ast::{self, BinOpKind, CallArg, CompareOpKind, Expr, Spanned, Stmt, UnaryOpKind},
    },
    syntax::SyntaxConfig,
    value::Kwargs,
};

use super::{
    conversions,
    filters::{self, FilterInput},
    number::{ExactNumber, OVERFLOW, float_text},
    output::Marking,
    printf,
    runtime::{
        ARGUMENT, CALCULATE, COMPARE, ENVIRONMENT, ITEMS, JSON, JSON_IF_ANY, KEY, MARKED_JSON, MARKED_TEXT, MEMBER,
        NEGATE, OPERAND, OPTIONAL, SLICED, TEXT, fault_of_arguments, is_test,
    },
    source::{LOOP_PREFIX, Piece},
    usage::Usage,
};
use crate::model::{
    error::{Error, Result},
    number::Number,
};

const MAX_DEPTH: usize = 80;
/// A template with more operations than this is not treated as cheap.
const MAX_PASSES: usize = 64;
/// A calculation counts as this many operations, since one with long numbers takes time.
const OPERATIONS_PER_CALCULATION: usize = 4;
const CALCULATING_FILTERS: [&str; 4] = ["abs", "int", "float", "round"];
/// The Jinja tests (`value is …`) that look only at the type of a value.
const KIND_TESTS: [&str; 6] = ["defined", "undefined", "none", "mapping", "sequence", "string"];
/// The members of a chat message that the services accept only as text.
const CHAT_TEXTS: [&str; 7] = ["text", "title", "description", "name", "value", "fallback", "pretext"];
/// The variable that captures a string's output. It is not a valid identifier, so no template can refer to it.
const CAPTURED: &str = " captured";
const CANNOT_LEAVE_BLOCK: &str = "`break` and `continue` cannot leave a `with` or `set` block; move them out of it";

const TOO_DEEP: &str = "this is too long or too deeply nested; split it up";
// MiniJinja's parser recurses on each of these, and does not always limit its depth.
const MAX_TOKENS_IN_A_TAG: usize = 256;
const MAX_BRACKETS: usize = 12;
const MAX_BRANCHES: usize = 64;

static SYNTAX: LazyLock<SyntaxConfig> =
    LazyLock::new(|| SyntaxConfig::builder().keep_trailing_newline(true).build().unwrap_or_default());

self_cell::self_cell!(
    pub struct Program {
        owner: Vec<Piece>,
        #[covariant]
        dependent: Instructions,
    }
);

impl Program {
    pub fn compile(pieces: Vec<Piece>, marking: Marking) -> Result<(Self, Usage)> {
        let mut rewriter = Rewriter { marking, ..Rewriter::default() };
        let program = Self::try_new(pieces, |pieces| {
            let mut code = CodeGenerator::new("template", "");
            for statement in rewriter.pieces(&mut pieces.iter().enumerate())? {
                code.compile_stmt(&statement);
            }
            Ok::<_, Error>(code.finish().0)
        })?;
        Ok((program, Usage { passes: rewriter.passes(), ..rewriter.usage }))
    }

    pub fn run(&self, scope: Value) -> Result<String, minijinja::Error> {
        let mut json = String::new();
        let mut output = machinery::make_string_output(&mut json);
        machinery::eval(&ENVIRONMENT, self.borrow_dependent(), scope, &BTreeMap::new(), &mut output, AutoEscape::None)?;
        Ok(json)
    }

    /// The piece in which `run` failed.
    pub fn piece_of(&self, error: &minijinja::Error) -> Option<&Piece> {
        self.borrow_owner().get(error.line()?.checked_sub(1)?)
    }
}

/// An error in a template's string, with its byte offset.
struct SyntaxError {
    offset: usize,
    cause: String,
}

impl SyntaxError {
    fn in_string(self, place: &str, source: &str) -> Error {
        let before = &source[..source.floor_char_boundary(self.offset)];
        let line = before.split('\n').count();
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        Error::invalid(place, format!("{place}, line {line}, column {column}: {:.300}", self.cause))
    }
}

impl From<minijinja::Error> for SyntaxError {
    fn from(error: minijinja::Error) -> Self {
        let cause =
            error.detail().map_or_else(|| error.kind().to_string(), |detail| format!("{}: {detail}", error.kind()));
        Self { offset: error.range().map_or(0, |range| range.start), cause }
    }
}

fn parse(source: &str) -> Result<Stmt<'_>, SyntaxError> {
    let mut tokens = 0;
    let mut brackets = 0_usize;
    let mut branches = 0_usize;
    let mut previous_starts_block = false;
    // This check stops at a bad token. The parser then reports that token with its position.
    for (token, span) in machinery::tokenize(source, false, SYNTAX.clone()).map_while(Result::ok) {
        tokens += 1;
        match token {
            Token::VariableStart | Token::BlockStart => tokens = 0,
            Token::BracketOpen | Token::ParenOpen | Token::BraceOpen => brackets += 1,
            Token::BracketClose | Token::ParenClose | Token::BraceClose => brackets = brackets.saturating_sub(1),
            Token::Ident(word) if previous_starts_block && word.starts_with("end") => {
                branches = branches.saturating_sub(1)
            }
            Token::Ident("if" | "elif" | "for" | "with") if previous_starts_block => branches += 1,
            _ => {}
        }
        previous_starts_block = matches!(token, Token::BlockStart);
        if tokens > MAX_TOKENS_IN_A_TAG || brackets > MAX_BRACKETS || branches > MAX_BRANCHES {
            return Err(SyntaxError { offset: span.start_offset as usize, cause: TOO_DEEP.into() });
        }
    }
    Ok(machinery::parse(source, "template", SYNTAX.clone())?)
}

/// Whether the text has a tag that a template could have. A receiver's own, such as `{{.title}}`, is none.
pub fn has_own_tags(text: &str) -> bool {
    let is_tag = |statement: &Stmt| !matches!(statement, Stmt::EmitRaw(_));
    matches!(parse(text), Ok(Stmt::Template(parsed)) if parsed.children.iter().any(is_tag))
}

#[derive(Default)]
struct Rewriter {
    marking: Marking,
    /// The string that is being rewritten. The syntax tree has only doubles for its fractions.
    source: String,
    /// Its line number is the index of the piece, so that a rendering error can name the string.
    span: Span,
    depth: usize,
    operations: usize,
    /// The template has a construct, such as a loop or `**`, whose work `operations` does not bound.
    may_multiply: bool,
    /// A `with` or `set` block has begun inside the innermost loop. MiniJinja cannot `break` or `continue` out of one.
    is_in_block: bool,
    /// The names that loops and `set` have defined at this point.
    defined: Vec<String>,
    usage: Usage,
}

fn refuse<T>(at: Span, cause: impl Into<String>) -> Result<T, SyntaxError> {
    Err(SyntaxError { offset: at.start_offset as usize, cause: cause.into() })
}

fn no_method_message(name: &str) -> String {
    match name {
        _ if filters::input_kind(name).is_some() => format!("there are no methods; write `value | {name}`"),
        "startswith" | "endswith" => {
            format!("there are no methods; write `value is {}(…)`", name.replace("swith", "ingwith"))
        }
        "get" => "there are no methods; write `value.key | default(…)`".into(),
        _ => "there are no methods, only filters such as `value | upper`".into(),
    }
}

/// The arguments as a filter gets them. `None` unless all are constants that the rewrite leaves as they are.
fn constants(arguments: &[CallArg]) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    let mut named = Vec::new();
    for argument in arguments {
        match argument {
            CallArg::Pos(Expr::Const(constant)) if !is_double(&constant.value) => values.push(constant.value.clone()),
            CallArg::Kwarg(name, Expr::Const(constant)) if !is_double(&constant.value) => {
                named.push((*name, constant.value.clone()));
            }
            _ => return None,
        }
    }
    if !named.is_empty() {
        values.push(Kwargs::from_iter(named).into());
    }
    Some(values)
}

/// The names in an expression such as `data.price.net`.
fn path_of(expr: &Expr) -> Option<Vec<String>> {
    match expr {
        Expr::Var(name) => Some(vec![name.id.into()]),
        Expr::GetAttr(get) => Some([path_of(&get.expr)?, vec![get.name.into()]].concat()),
        _ => None,
    }
}

fn is_double(value: &Value) -> bool {
    value.is_number() && !value.is_integer()
}

fn comparison_symbol(op: CompareOpKind) -> &'static str {
    match op {
        CompareOpKind::Eq => "==",
        CompareOpKind::Ne => "!=",
        CompareOpKind::Lt => "<",
        CompareOpKind::Lte => "<=",
        CompareOpKind::Gt => ">",
        CompareOpKind::Gte => ">=",
        CompareOpKind::In => "in",
        CompareOpKind::NotIn => "not in",
    }
}

impl Rewriter {
    fn passes(&self) -> Option<usize> {
        (!self.may_multiply && self.operations <= MAX_PASSES).then_some(self.operations)
    }

    /// The statements that write the pieces' JSON, up to the end of the template or of the innermost `$do`.
    fn pieces<'s>(&mut self, pieces: &mut dyn Iterator<Item = (usize, &'s Piece)>) -> Result<Vec<Stmt<'s>>> {
        let mut statements = Vec::new();
        while let Some((index, piece)) = pieces.next() {
            let line = u16::try_from(index + 1).unwrap_or(u16::MAX);
            self.span = Span { start_line: line, end_line: line, ..Span::default() };
            let defined_outside = self.defined.len();
            statements.push(match piece {
                Piece::Json(raw) => self.raw(raw),
                Piece::Jinja { place, source } => {
                    let json = if self.marking == Marking::On { MARKED_JSON } else { JSON };
                    let json = Some(json).filter(|_| !self.is_always_text(place));
                    self.string(source, json).map_err(|error| error.in_string(place, source))?
                }
                Piece::Optional { place, source } => {
                    self.string(source, Some(JSON_IF_ANY)).map_err(|error| error.in_string(place, source))?
                }
                Piece::LoopStart { place, source } => {
                    let mut each = self.list_loop(source).map_err(|SyntaxError { offset, cause }| {
                        let error = SyntaxError { offset: offset.saturating_sub(LOOP_PREFIX.len()), cause };
                        error.in_string(place, &source[LOOP_PREFIX.len()..])
                    })?;
                    let span = self.span;
                    each.body.extend(self.pieces(pieces)?);
                    Stmt::ForLoop(Spanned::new(each, span))
                }
                Piece::LoopEnd => break,
            });
            self.defined.truncate(defined_outside);
        }
        Ok(statements)
    }

    /// The loop of a `$for`. So far its body only writes the commas between the items.
    fn list_loop<'s>(&mut self, source: &'s str) -> Result<ast::ForLoop<'s>, SyntaxError> {
        const EXAMPLE: &str = "write it like `line in data.lines`, without `for` and without braces";
        source.clone_into(&mut self.source);
        let with_example = |error: SyntaxError| SyntaxError { cause: format!("{}; {EXAMPLE}", error.cause), ..error };
        let Stmt::Template(parsed) = parse(source).map_err(with_example)? else {
            return refuse(Span::default(), EXAMPLE);
        };
        let each = match &parsed.children[..] {
            [Stmt::ForLoop(each)] if each.body.is_empty() && each.else_body.is_empty() && !each.recursive => each,
            _ => return refuse(Span::default(), EXAMPLE),
        };
        self.may_multiply = true;
        self.usage.has_list_loop = true;
        let the_loop = Expr::Var(self.node(ast::Var { id: "loop" }));
        let is_first = Expr::GetAttr(self.node(ast::GetAttr { expr: the_loop, name: "first" }));
        let comma = ast::IfCond { expr: is_first, true_body: Vec::new(), false_body: vec![self.raw(",")] };
        Ok(ast::ForLoop { body: vec![Stmt::IfCond(self.node(comma))], ..self.loop_without_body(each)? })
    }

    fn loop_without_body<'s>(&mut self, each: &ast::ForLoop<'s>) -> Result<ast::ForLoop<'s>, SyntaxError> {
        self.defined.push("loop".into());
        Ok(ast::ForLoop {
            iter: self.rewrite_value(&each.iter)?,
            target: self.target(&each.target)?,
            filter_expr: each.filter_expr.as_ref().map(|condition| self.rewrite_value(condition)).transpose()?,
            recursive: false,
            body: Vec::new(),
            else_body: Vec::new(),
        })
    }

    /// Whether the string at this place must render as text, whatever type the event's value has.
    fn is_always_text(&self, place: &str) -> bool {
        let member = place.rsplit('.').next().unwrap_or_default();
        self.marking == Marking::On
            && (["template", "template.content"].contains(&place) || CHAT_TEXTS.contains(&member))
    }

    /// The function `json` writes a string that is a single expression, which so keeps its type.
    fn string<'s>(&mut self, source: &'s str, json: Option<&'static str>) -> Result<Stmt<'s>, SyntaxError> {
        let Stmt::Template(parsed) = parse(source)? else { return refuse(Span::default(), "not a template") };
        source.clone_into(&mut self.source);
        let text = if self.marking == Marking::On { MARKED_TEXT } else { TEXT };
        if let [Stmt::EmitExpr(only)] = &parsed.children[..]
            && let Some(json) = json
        {
            let value = self.wrap_in(json, &only.expr)?;
            return Ok(self.emit(value));
        }
        let captured = || Expr::Var(Spanned::new(ast::Var { id: CAPTURED }, Span::default()));
        let body = self.statements(&parsed.children, text)?;
        let capture = Stmt::SetBlock(self.node(ast::SetBlock { target: captured(), filter: None, body }));
        let body = vec![capture, self.emit(self.call(JSON, vec![captured()]))];
        Ok(Stmt::WithBlock(self.node(ast::WithBlock { assignments: Vec::new(), body })))
    }

    /// Rewrites statements so that their output goes through the function `text`.
    fn statements<'s>(&mut self, statements: &[Stmt<'s>], text: &'static str) -> Result<Vec<Stmt<'s>>, SyntaxError> {
        self.depth += 1;
        let rewritten = statements.iter().map(|statement| self.statement(statement, text)).collect();
        self.depth -= 1;
        rewritten
    }

    fn body<'s>(
        &mut self,
        statements: &[Stmt<'s>],
        text: &'static str,
        is_block: bool,
    ) -> Result<Vec<Stmt<'s>>, SyntaxError> {
        let outer = std::mem::replace(&mut self.is_in_block, is_block);
        let rewritten = self.statements(statements, text);
        self.is_in_block = outer;
        rewritten
    }

    fn statement<'s>(&mut self, statement: &Stmt<'s>, text: &'static str) -> Result<Stmt<'s>, SyntaxError> {
        self.may_multiply |= !matches!(statement, Stmt::EmitRaw(_) | Stmt::EmitExpr(_) | Stmt::IfCond(_));
        Ok(match statement {
            Stmt::EmitRaw(raw) => self.raw(raw.raw),
            Stmt::EmitExpr(emit) => self.wrap_in(text, &emit.expr).map(|text| self.emit(text))?,
            Stmt::IfCond(branch) => {
                let expr = self.rewrite_value(&branch.expr)?;
                let true_body = self.statements(&branch.true_body, text)?;
                let false_body = self.statements(&branch.false_body, text)?;
                Stmt::IfCond(self.node(ast::IfCond { expr, true_body, false_body }))
            }
            Stmt::ForLoop(each) if each.recursive => return refuse(each.span(), "a loop cannot be recursive"),
            Stmt::ForLoop(each) => {
                let defined_outside = self.defined.len();
                let mut rewritten = self.loop_without_body(each)?;
                rewritten.body = self.body(&each.body, text, false)?;
                self.defined.truncate(defined_outside);
                rewritten.else_body = self.statements(&each.else_body, text)?;
                Stmt::ForLoop(self.node(rewritten))
            }
            Stmt::Set(set) => {
                let target = self.target(&set.target)?;
                let expr = self.rewrite_value(&set.expr)?;
                Stmt::Set(self.node(ast::Set { target, expr }))
            }
            Stmt::SetBlock(set) if set.filter.is_none() => {
                let target = self.target(&set.target)?;
                let body = self.body(&set.body, TEXT, true)?;
                Stmt::SetBlock(self.node(ast::SetBlock { target, filter: None, body }))
            }
            Stmt::WithBlock(with) => {
                let assign = |(target, value): &(_, _)| Ok((self.target(target)?, self.rewrite_value(value)?));
                let assignments = with.assignments.iter().map(assign).collect::<Result<_, SyntaxError>>()?;
                let body = self.body(&with.body, text, true)?;
                Stmt::WithBlock(self.node(ast::WithBlock { assignments, body }))
            }
            Stmt::Continue(exit) if self.is_in_block => return refuse(exit.span(), CANNOT_LEAVE_BLOCK),
            Stmt::Break(exit) if self.is_in_block => return refuse(exit.span(), CANNOT_LEAVE_BLOCK),
            Stmt::Continue(_) => Stmt::Continue(self.node(ast::Continue)),
            Stmt::Break(_) => Stmt::Break(self.node(ast::Break)),
            Stmt::SetBlock(block) => return refuse(block.span(), "a `set` block takes no filter; apply it afterwards"),
            Stmt::FilterBlock(block) => return refuse(block.span(), "there are no `filter` blocks; use a `set` block"),
            Stmt::AutoEscape(block) => {
                return refuse(block.span(), "there is no `autoescape`; use the filter `escape`");
            }
            Stmt::Do(call) => return refuse(call.span(), "there is no `do`"),
            Stmt::Template(inner) => return refuse(inner.span(), "not a statement"),
        })
    }

    fn target<'s>(&mut self, target: &Expr<'s>) -> Result<Expr<'s>, SyntaxError> {
        match target {
            Expr::Var(name) => {
                self.defined.push(name.id.into());
                Ok(Expr::Var(self.node(ast::Var { id: name.id })))
            }
            Expr::List(names) => {
                let items = names.items.iter().map(|name| self.target(name)).collect::<Result<_, _>>()?;
                Ok(Expr::List(self.node(ast::List { items })))
            }
            other => refuse(other.span(), "only a name can be set"),
        }
    }

    /// Rewrites a value that is passed on unchanged. If it was computed, it has been charged for already.
    fn rewrite_value<'s>(&mut self, expr: &Expr<'s>) -> Result<Expr<'s>, SyntaxError> {
        if self.depth > MAX_DEPTH {
            return refuse(expr.span(), TOO_DEEP);
        }
        self.depth += 1;
        let rewritten = self.expression(expr);
        self.depth -= 1;
        rewritten
    }

    fn expression<'s>(&mut self, expr: &Expr<'s>) -> Result<Expr<'s>, SyntaxError> {
        Ok(match expr {
            Expr::Var(name) => {
                self.note_read(name.id, None);
                Expr::Var(self.node(ast::Var { id: name.id }))
            }
            Expr::Const(constant) => self.literal(constant),
            Expr::GetAttr(get) => {
                if let Expr::Var(name) = &get.expr {
                    self.note_read(name.id, Some(get.name));
                }
                self.rewrite_value(&get.expr).map(|of| self.call(MEMBER, vec![of, self.constant(get.name.into())]))?
            }
            Expr::GetItem(get) => {
                let parts = vec![self.rewrite_value(&get.expr)?, self.wrap_in(KEY, &get.subscript_expr)?];
                self.call(MEMBER, parts)
            }
            Expr::IfExpr(choice) => {
                let test_expr = self.rewrite_value(&choice.test_expr)?;
                let true_expr = self.rewrite_value(&choice.true_expr)?;
                let false_expr = choice.false_expr.as_ref().map(|other| self.rewrite_value(other)).transpose()?;
                Expr::IfExpr(self.node(ast::IfExpr { test_expr, true_expr, false_expr }))
            }
            Expr::UnaryOp(unary) => match unary.op {
                UnaryOpKind::Not => {
                    let expr = self.rewrite_value(&unary.expr)?;
                    Expr::UnaryOp(self.node(ast::UnaryOp { op: UnaryOpKind::Not, expr }))
                }
                UnaryOpKind::Neg => self.wrap_in(OPERAND, &unary.expr).map(|value| self.call(NEGATE, vec![value]))?,
            },
            Expr::BinOp(binary) => self.binary(binary)?,
            Expr::Compare(chain) => {
                let mut parts = vec![self.wrap_in(OPERAND, &chain.expr)?];
                for link in &chain.ops {
                    parts.push(self.constant(comparison_symbol(link.op).into()));
                    parts.push(self.wrap_in(OPERAND, &link.expr)?);
                }
                self.call(COMPARE, parts)
            }
            Expr::Filter(filter) => self.filter(filter)?,
            Expr::Test(test) => self.test(test)?,
            Expr::Call(call) => self.function(call)?,
            Expr::Slice(slice) => {
                let mut bound =
                    |bound: &Option<Expr<'s>>| bound.as_ref().map(|bound| self.wrap_in(KEY, bound)).transpose();
                let start = bound(&slice.start)?;
                let stop = bound(&slice.stop)?;
                let step = bound(&slice.step)?;
                let expr = self.wrap_in(SLICED, &slice.expr)?;
                self.result(Expr::Slice(self.node(ast::Slice { expr, start, stop, step })))
            }
            Expr::List(list) => {
                self.rewrite_values(&list.items).map(|items| self.result(Expr::List(self.node(ast::List { items }))))?
            }
            Expr::Tuple(tuple) => self
                .rewrite_values(&tuple.items)
                .map(|items| self.result(Expr::Tuple(self.node(ast::Tuple { items }))))?,
            Expr::Map(map) => {
                let keys = map.keys.iter().map(|key| self.wrap_in(KEY, key)).collect::<Result<_, _>>()?;
                let values = self.rewrite_values(&map.values)?;
                self.result(Expr::Map(self.node(ast::Map { keys, values })))
            }
        })
    }

    fn note_read(&mut self, variable: &str, member: Option<&str>) {
        if !self.defined.iter().any(|name| name == variable) {
            self.usage.reads.insert((variable.into(), member.map(Into::into)));
        }
    }

    /// `*` is quick on numbers, but repeats a text or a list.
    fn note_factor(&mut self, factor: &Expr) {
        match (factor, path_of(factor)) {
            (_, Some(path)) => self.usage.factors.push(path),
            (Expr::Const(constant), _) if constant.value.is_number() => {}
            (Expr::BinOp(inner), _) if matches!(inner.op, BinOpKind::Sub | BinOpKind::Mul | BinOpKind::Div) => {}
            _ => self.may_multiply = true,
        }
    }

    fn literal<'s>(&mut self, constant: &Spanned<ast::Const>) -> Expr<'s> {
        let value = &constant.value;
        if !is_double(value) {
            return self.constant(value.clone());
        }
        let span = constant.span();
        let written = self.source.get(span.start_offset as usize..span.end_offset as usize).unwrap_or_default();
        let number = Number::read(&written.replace('_', ""));
        let exact =
            self.constant(number.map_or_else(|| value.clone(), |number| ExactNumber::value(float_text(&number))));
        if f64::try_from(value.clone()).is_ok_and(f64::is_finite) {
            return exact;
        }
        // A stored template must still compile, so the number fails only when it is reached, in a calculation.
        self.usage.faults.insert(format!("`{written:.40}` gives an {OVERFLOW}"));
        self.call(CALCULATE, vec![exact, self.constant("+".into()), self.constant(0.into())])
    }

    fn binary<'s>(&mut self, binary: &ast::BinOp<'s>) -> Result<Expr<'s>, SyntaxError> {
        let op = binary.op;
        let (function, symbol) = match op {
            BinOpKind::ScAnd | BinOpKind::ScOr => {
                let left = self.rewrite_value(&binary.left)?;
                let right = self.rewrite_value(&binary.right)?;
                return Ok(Expr::BinOp(self.node(ast::BinOp { op, left, right })));
            }
            BinOpKind::Concat => {
                let left = self.wrap_in(TEXT, &binary.left)?;
                let right = self.wrap_in(TEXT, &binary.right)?;
                return Ok(Expr::BinOp(self.node(ast::BinOp { op, left, right })));
            }
            BinOpKind::Eq => (COMPARE, "=="),
            BinOpKind::Ne => (COMPARE, "!="),
            BinOpKind::Lt => (COMPARE, "<"),
            BinOpKind::Lte => (COMPARE, "<="),
            BinOpKind::Gt => (COMPARE, ">"),
            BinOpKind::Gte => (COMPARE, ">="),
            BinOpKind::In => (COMPARE, "in"),
            BinOpKind::Add => (CALCULATE, "+"),
            BinOpKind::Sub => (CALCULATE, "-"),
            BinOpKind::Mul => (CALCULATE, "*"),
            BinOpKind::Div => (CALCULATE, "/"),
            BinOpKind::FloorDiv => (CALCULATE, "//"),
            BinOpKind::Rem => (CALCULATE, "%"),
            BinOpKind::Pow => (CALCULATE, "**"),
        };
        self.may_multiply |= matches!(op, BinOpKind::Pow);
        if matches!(op, BinOpKind::Mul) {
            self.note_factor(&binary.left);
            self.note_factor(&binary.right);
        }
        let left = self.wrap_in(OPERAND, &binary.left)?;
        let right = self.wrap_in(OPERAND, &binary.right)?;
        let computed = self.call(function, vec![left, self.constant(symbol.into()), right]);
        if function == COMPARE {
            return Ok(computed);
        }
        self.operations += OPERATIONS_PER_CALCULATION;
        Ok(self.result(computed))
    }

    fn filter<'s>(&mut self, filter: &Spanned<ast::Filter<'s>>) -> Result<Expr<'s>, SyntaxError> {
        let name = filter.name;
        let (Some(input_kind), Some(input)) = (filters::input_kind(name), &filter.expr) else {
            return refuse(filter.span(), filters::unknown(name));
        };
        self.usage.faults.extend(constants(&filter.args).and_then(|arguments| fault_of_arguments(name, arguments)));
        if let ("format", Expr::Const(pattern)) = (name, input)
            && pattern.value.as_str().is_some_and(printf::has_bad_place)
        {
            self.usage.faults.insert(printf::BAD_PLACE.into());
        }
        match input_kind {
            FilterInput::Anything | FilterInput::OptionalAnything | FilterInput::Text => {}
            _ if CALCULATING_FILTERS.contains(&name) => self.operations += OPERATIONS_PER_CALCULATION,
            _ => self.may_multiply = true,
        }
        let (input, arguments) = match input_kind {
            FilterInput::Anything => (self.rewrite_value(input)?, OPERAND),
            FilterInput::OptionalAnything => (self.wrap_in(OPTIONAL, input)?, OPERAND),
            FilterInput::Output => (self.wrap_in(OPERAND, input)?, OPERAND),
            FilterInput::Text => (self.wrap_in(TEXT, input)?, ARGUMENT),
            FilterInput::Texts => (self.wrap_in(TEXT, input)?, OPERAND),
            FilterInput::Operand => (self.wrap_in(OPERAND, input)?, ARGUMENT),
            FilterInput::Items => (self.wrap_in(ITEMS, input)?, ARGUMENT),
        };
        if name == "date" {
            self.check_date(&filter.args).or_else(|cause| refuse(filter.span(), cause))?;
        }
        if let ("map", Some(CallArg::Pos(Expr::Const(applied)))) = (name, filter.args.first())
            && let Some(applied) = applied.value.as_str()
            && filters::input_kind(applied).is_none()
        {
            return refuse(filter.span(), filters::unknown(applied));
        }
        let mut args = self.arguments(&filter.args, arguments)?;
        if filters::WITH_COUNTS.contains(&name) {
            args = args.into_iter().map(|argument| self.as_key(argument)).collect();
        }
        let computed = Expr::Filter(self.node(ast::Filter { name, expr: Some(input), args }));
        let is_cheap = matches!(input_kind, FilterInput::Anything | FilterInput::OptionalAnything);
        Ok(if is_cheap { computed } else { self.result(computed) })
    }

    /// Constant arguments are checked now, or every delivery would fail later.
    fn check_date(&mut self, arguments: &[CallArg]) -> Result<(), String> {
        fn constant<'a>(argument: &'a CallArg) -> Option<&'a str> {
            match argument {
                CallArg::Pos(Expr::Const(text)) | CallArg::Kwarg("offset" | "zone", Expr::Const(text)) => {
                    text.value.as_str()
                }
                _ => None,
            }
        }
        let Some(format @ CallArg::Pos(_)) = arguments.first() else {
            return Err("`date` needs a format; write it like date(\"%Y-%m-%d\")".into());
        };
        let format = constant(format).unwrap_or("%F");
        self.usage.has_date_format_without_codes |= !format.contains('%');
        let zone = arguments.get(1).and_then(constant);
        let tried = conversions::date(&0.into(), format, zone, Kwargs::from_iter(None::<(&str, Value)>));
        tried.map(drop).map_err(|error| error.detail().unwrap_or_default().to_owned())
    }

    fn test<'s>(&mut self, test: &Spanned<ast::Test<'s>>) -> Result<Expr<'s>, SyntaxError> {
        let name = test.name;
        if !is_test(name) {
            return refuse(test.span(), format!("there is no test `{name}`"));
        }
        let expr = if KIND_TESTS.contains(&name) {
            self.rewrite_value(&test.expr)?
        } else {
            self.wrap_in(OPERAND, &test.expr)?
        };
        let args = self.arguments(&test.args, OPERAND)?;
        Ok(Expr::Test(self.node(ast::Test { name, expr, args })))
    }

    fn function<'s>(&mut self, call: &Spanned<ast::Call<'s>>) -> Result<Expr<'s>, SyntaxError> {
        self.may_multiply = true;
        let expr = match &call.expr {
            Expr::Var(name) if ["range", "dict"].contains(&name.id) => self.rewrite_value(&call.expr)?,
            Expr::GetAttr(method) if method.name == "cycle" => {
                let of = self.rewrite_value(&method.expr)?;
                Expr::GetAttr(self.node(ast::GetAttr { expr: of, name: method.name }))
            }
            Expr::GetAttr(method) => return refuse(call.span(), no_method_message(method.name)),
            _ => return refuse(call.span(), "the only functions are `range` and `dict`"),
        };
        let is_range = matches!(&call.expr, Expr::Var(name) if name.id == "range");
        let args = self.arguments(&call.args, if is_range { KEY } else { OPERAND })?;
        Ok(self.result(Expr::Call(self.node(ast::Call { expr, args }))))
    }

    fn arguments<'s>(
        &mut self,
        arguments: &[CallArg<'s>],
        guard: &'static str,
    ) -> Result<Vec<CallArg<'s>>, SyntaxError> {
        let rewrite = |argument: &CallArg<'s>| match argument {
            CallArg::Pos(value) => self.wrap_in(guard, value).map(CallArg::Pos),
            CallArg::Kwarg(name, value) => self.wrap_in(guard, value).map(|value| CallArg::Kwarg(name, value)),
            CallArg::PosSplat(list) | CallArg::KwargSplat(list) => refuse(list.span(), "write each argument out"),
        };
        arguments.iter().map(rewrite).collect()
    }

    fn as_key<'s>(&self, argument: CallArg<'s>) -> CallArg<'s> {
        match argument {
            CallArg::Pos(value) => CallArg::Pos(self.call(KEY, vec![value])),
            CallArg::Kwarg(name, value) => CallArg::Kwarg(name, self.call(KEY, vec![value])),
            splat => splat,
        }
    }

    fn rewrite_values<'s>(&mut self, items: &[Expr<'s>]) -> Result<Vec<Expr<'s>>, SyntaxError> {
        self.operations += items.len();
        items.iter().map(|item| self.rewrite_value(item)).collect()
    }

    fn wrap_in<'s>(&mut self, function: &'static str, expr: &Expr<'s>) -> Result<Expr<'s>, SyntaxError> {
        self.operations += 1;
        self.rewrite_value(expr).map(|expr| self.call(function, vec![expr]))
    }

    fn result<'s>(&self, computed: Expr<'s>) -> Expr<'s> {
        self.call(OPERAND, vec![computed])
    }

    fn call<'s>(&self, function: &'static str, arguments: Vec<Expr<'s>>) -> Expr<'s> {
        let expr = Expr::Var(self.node(ast::Var { id: function }));
        Expr::Call(self.node(ast::Call { expr, args: arguments.into_iter().map(CallArg::Pos).collect() }))
    }

    fn constant<'s>(&self, value: Value) -> Expr<'s> {
        Expr::Const(self.node(ast::Const { value }))
    }

    fn raw<'s>(&self, raw: &'s str) -> Stmt<'s> {
        Stmt::EmitRaw(self.node(ast::EmitRaw { raw }))
    }

    fn emit<'s>(&self, expr: Expr<'s>) -> Stmt<'s> {
        Stmt::EmitExpr(self.node(ast::EmitExpr { expr }))
    }

    fn node<T>(&self, node: T) -> Spanned<T> {
        Spanned::new(node, self.span)
    }
}

#[cfg(test)]
mod tests {
    use minijinja::{Environment, ErrorKind, State, context};

    use super::*;

    fn compile(sources: &[&str]) -> Program {
        let pieces =
            sources.iter().map(|source| Piece::Jinja { place: source.to_string(), source: source.to_string() });
        Program::compile(pieces.collect(), Marking::Off).unwrap().0
    }

    #[test]
    fn an_error_has_the_line_that_the_rewrite_gave_to_its_piece() {
        let program = compile(&["a\nb\nc", "{{ 1 // zero }}", "d"]);
        let error = program.run(context!(zero => 0)).unwrap_err();
        assert!(matches!(program.piece_of(&error), Some(Piece::Jinja { place, .. }) if place == "{{ 1 // zero }}"));
    }

    /// The code generator would evaluate this at once, and without fuel, if it could still see that it is constant.
    #[test]
    fn the_rewrite_hides_constants_from_the_code_generator() {
        let program = compile(&["{{ 'ab' ~ 'cd' }}"]);
        let instructions = program.borrow_dependent();
        let listing: String =
            (0..).map_while(|index| instructions.get(index)).map(|step| format!("{step:?}")).collect();
        assert!(listing.contains("StringConcat") && !listing.contains("abcd"), "{listing}");
        assert_eq!(program.run(context!()).unwrap(), r#""abcd""#);
    }

    #[test]
    fn no_template_can_name_a_function_of_the_runtime() {
        for name in [MEMBER, CALCULATE, OPERAND, CAPTURED] {
            let source = format!("{{{{{name}}}}}");
            let mut tokens = machinery::tokenize(&source, false, SYNTAX.clone()).map(|token| token.unwrap().0);
            assert!(matches!(tokens.nth(1), Some(Token::Ident(found)) if found != name));
        }
    }

    /// The `size` module relies on both: it does not charge for strings itself, and it charges through `consume_fuel`.
    #[test]
    fn the_engine_charges_for_a_returned_string_and_for_fuel_that_a_function_consumes() {
        let mut engine = Environment::new();
        engine.set_fuel(Some(100));
        engine.add_function("text", |bytes: usize| "x".repeat(bytes));
        engine.add_function("consume", |state: &State, fuel: u64| state.consume_fuel(fuel));
        let error_of = |source: &str| engine.render_str(source, context!()).err().map(|error| error.kind());
        assert_eq!(error_of("{% set a = text(64) %}{% set b = consume(10) %}"), None);
        assert_eq!(error_of("{% set a = text(6400) %}"), Some(ErrorKind::OutOfFuel));
        assert_eq!(error_of("{% set b = consume(100) %}"), Some(ErrorKind::OutOfFuel));
    }
}
