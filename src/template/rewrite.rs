//! Rewrites a parsed string so that fuel really bounds it, and so that numbers keep their digits.
//!
//! MiniJinja charges a list by its slots, not by what they hold, and works out constant expressions without any fuel.
//! So a short template could make it print or compare gigabytes. Here every operand and every result passes through
//! a function of `runtime`, which charges for its whole size first. What cannot be bounded that way is refused.

use minijinja::{
    Value,
    machinery::{
        Span,
        ast::{self, BinOpKind, CallArg, Expr, Spanned, Stmt, UnaryOpKind},
    },
};

use super::{
    Marking,
    filters::{self, Takes},
    runtime::{
        ARGUMENT, ELEMENTS, ITEMS, JSON, MARKED_JSON, MARKED_TEXT, MEMBER, OPERAND, OPTIONAL, RESULT, SLICED, TEXT,
        is_test,
    },
    source::{self, Fault, Piece, TOO_DEEP},
};
use crate::model::error::Result;

const MOST_DEPTH: usize = 80;
/// A template with more operations than this is not treated as cheap.
const MOST_PASSES: usize = 64;
/// The tests that look only at the type of a value.
const KIND_TESTS: [&str; 6] = ["defined", "undefined", "none", "mapping", "sequence", "string"];
/// The members of a chat message that the services accept only as text.
const CHAT_TEXTS: [&str; 7] = ["text", "title", "description", "name", "value", "fallback", "pretext"];
/// This is not a valid identifier, so no template can refer to it.
const CAPTURED: &str = " captured";
const LEAVES_BLOCK: &str = "`break` and `continue` cannot leave a `with` or `set` block; move them out of it";

pub struct Rewriter {
    marking: Marking,
    /// Its line number is the index of the piece, so that a rendering error can name the string.
    span: Span,
    depth: usize,
    operations: usize,
    may_multiply: bool,
    /// A `with` or `set` block has begun inside the innermost loop. MiniJinja cannot `break` or `continue` out of one.
    is_in_block: bool,
}

fn refuse<T>(at: Span, cause: impl Into<String>) -> Result<T, Fault> {
    Err(Fault { offset: at.start_offset as usize, cause: cause.into() })
}

fn no_method(name: &str) -> String {
    match name {
        _ if filters::takes(name).is_some() => format!("there are no methods; write `value | {name}`"),
        "startswith" | "endswith" => {
            format!("there are no methods; write `value is {}(…)`", name.replace("swith", "ingwith"))
        }
        "get" => "there are no methods; write `value.key | default(…)`".into(),
        _ => "there are no methods, only filters such as `value | upper`".into(),
    }
}

impl Rewriter {
    pub fn new(marking: Marking) -> Self {
        Self { marking, span: Span::default(), depth: 0, operations: 0, may_multiply: false, is_in_block: false }
    }

    pub fn passes(&self) -> Option<usize> {
        (!self.may_multiply && self.operations <= MOST_PASSES).then_some(self.operations)
    }

    /// The statement that writes this piece's JSON.
    pub fn piece<'s>(&mut self, index: usize, piece: &'s Piece) -> Result<Stmt<'s>> {
        let line = u16::try_from(index + 1).unwrap_or(u16::MAX);
        self.span = Span { start_line: line, end_line: line, ..Span::default() };
        match piece {
            Piece::Json(raw) => Ok(Stmt::EmitRaw(self.node(ast::EmitRaw { raw }))),
            Piece::Jinja { place, source } => {
                self.string(source, self.is_always_text(place)).map_err(|fault| fault.in_string(place, source))
            }
        }
    }

    /// Whether the string at this place must render as text, whatever type the event's value has.
    fn is_always_text(&self, place: &str) -> bool {
        let member = place.rsplit('.').next().unwrap_or_default();
        self.marking == Marking::On
            && (["template", "template.content"].contains(&place) || CHAT_TEXTS.contains(&member))
    }

    fn string<'s>(&mut self, source: &'s str, is_always_text: bool) -> Result<Stmt<'s>, Fault> {
        let Stmt::Template(parsed) = source::parse(source)? else { return refuse(Span::default(), "not a template") };
        let (json, text) = if self.marking == Marking::On { (MARKED_JSON, MARKED_TEXT) } else { (JSON, TEXT) };
        if let [Stmt::EmitExpr(only)] = &parsed.children[..]
            && !is_always_text
        {
            let value = self.through(json, &only.expr)?;
            return Ok(self.emit(value));
        }
        let captured = || Expr::Var(Spanned::new(ast::Var { id: CAPTURED }, Span::default()));
        let body = self.statements(&parsed.children, text)?;
        let capture = Stmt::SetBlock(self.node(ast::SetBlock { target: captured(), filter: None, body }));
        let body = vec![capture, self.emit(self.call(JSON, vec![captured()]))];
        Ok(Stmt::WithBlock(self.node(ast::WithBlock { assignments: Vec::new(), body })))
    }

    /// Rewrites statements so that their output goes through the function `text`.
    fn statements<'s>(&mut self, statements: &[Stmt<'s>], text: &'static str) -> Result<Vec<Stmt<'s>>, Fault> {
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
    ) -> Result<Vec<Stmt<'s>>, Fault> {
        let outer = std::mem::replace(&mut self.is_in_block, is_block);
        let rewritten = self.statements(statements, text);
        self.is_in_block = outer;
        rewritten
    }

    fn statement<'s>(&mut self, statement: &Stmt<'s>, text: &'static str) -> Result<Stmt<'s>, Fault> {
        self.may_multiply |= !matches!(statement, Stmt::EmitRaw(_) | Stmt::EmitExpr(_) | Stmt::IfCond(_));
        let span = self.span;
        Ok(match statement {
            Stmt::EmitRaw(raw) => Stmt::EmitRaw(self.node(ast::EmitRaw { raw: raw.raw })),
            Stmt::EmitExpr(emit) => self.through(text, &emit.expr).map(|text| self.emit(text))?,
            Stmt::IfCond(branch) => {
                let expr = self.passed(&branch.expr)?;
                let (true_body, false_body) =
                    (self.statements(&branch.true_body, text)?, self.statements(&branch.false_body, text)?);
                Stmt::IfCond(self.node(ast::IfCond { expr, true_body, false_body }))
            }
            Stmt::ForLoop(each) if each.recursive => return refuse(each.span(), "a loop cannot be recursive"),
            Stmt::ForLoop(each) => {
                let each = ast::ForLoop {
                    target: self.target(&each.target)?,
                    iter: self.through(ELEMENTS, &each.iter)?,
                    filter_expr: each.filter_expr.as_ref().map(|condition| self.passed(condition)).transpose()?,
                    recursive: false,
                    body: self.body(&each.body, text, false)?,
                    else_body: self.statements(&each.else_body, text)?,
                };
                Stmt::ForLoop(self.node(each))
            }
            Stmt::Set(set) => Stmt::Set(Spanned::new(
                ast::Set { target: self.target(&set.target)?, expr: self.passed(&set.expr)? },
                span,
            )),
            Stmt::SetBlock(set) if set.filter.is_none() => {
                let (target, body) = (self.target(&set.target)?, self.body(&set.body, TEXT, true)?);
                Stmt::SetBlock(self.node(ast::SetBlock { target, filter: None, body }))
            }
            Stmt::WithBlock(with) => {
                let assign = |(target, value): &(_, _)| Ok((self.target(target)?, self.passed(value)?));
                let assignments = with.assignments.iter().map(assign).collect::<Result<_, Fault>>()?;
                Stmt::WithBlock(Spanned::new(
                    ast::WithBlock { assignments, body: self.body(&with.body, text, true)? },
                    span,
                ))
            }
            Stmt::Continue(exit) if self.is_in_block => return refuse(exit.span(), LEAVES_BLOCK),
            Stmt::Break(exit) if self.is_in_block => return refuse(exit.span(), LEAVES_BLOCK),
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

    fn target<'s>(&self, target: &Expr<'s>) -> Result<Expr<'s>, Fault> {
        match target {
            Expr::Var(name) => Ok(Expr::Var(self.node(ast::Var { id: name.id }))),
            Expr::List(names) => {
                let items = names.items.iter().map(|name| self.target(name)).collect::<Result<_, _>>()?;
                Ok(Expr::List(self.node(ast::List { items })))
            }
            other => refuse(other.span(), "only a name can be set"),
        }
    }

    /// Rewrites a value that is passed on unchanged. If it was computed, it has been charged for already.
    fn passed<'s>(&mut self, expr: &Expr<'s>) -> Result<Expr<'s>, Fault> {
        if self.depth > MOST_DEPTH {
            return refuse(expr.span(), TOO_DEEP);
        }
        self.depth += 1;
        let rewritten = self.expression(expr);
        self.depth -= 1;
        rewritten
    }

    fn expression<'s>(&mut self, expr: &Expr<'s>) -> Result<Expr<'s>, Fault> {
        let span = self.span;
        Ok(match expr {
            Expr::Var(name) => Expr::Var(self.node(ast::Var { id: name.id })),
            Expr::Const(constant) => self.constant(constant.value.clone()),
            Expr::GetAttr(get) => {
                self.passed(&get.expr).map(|of| self.call(MEMBER, vec![of, self.constant(get.name.into())]))?
            }
            Expr::GetItem(get) => {
                let parts = vec![self.passed(&get.expr)?, self.through(OPERAND, &get.subscript_expr)?];
                self.call(MEMBER, parts)
            }
            Expr::IfExpr(choice) => {
                let (test_expr, true_expr) = (self.passed(&choice.test_expr)?, self.passed(&choice.true_expr)?);
                let false_expr = choice.false_expr.as_ref().map(|other| self.passed(other)).transpose()?;
                Expr::IfExpr(self.node(ast::IfExpr { test_expr, true_expr, false_expr }))
            }
            Expr::UnaryOp(unary) => {
                let (op, expr) = match unary.op {
                    UnaryOpKind::Not => (UnaryOpKind::Not, self.passed(&unary.expr)?),
                    UnaryOpKind::Neg => (UnaryOpKind::Neg, self.through(OPERAND, &unary.expr)?),
                };
                Expr::UnaryOp(self.node(ast::UnaryOp { op, expr }))
            }
            Expr::BinOp(binary) => self.binary(binary)?,
            Expr::Compare(chain) => {
                let link = |link: &ast::CompareOp<'s>| {
                    Ok(ast::CompareOp { op: link.op, expr: self.through(OPERAND, &link.expr)? })
                };
                let ops = chain.ops.iter().map(link).collect::<Result<_, Fault>>()?;
                Expr::Compare(Spanned::new(ast::Compare { expr: self.through(OPERAND, &chain.expr)?, ops }, span))
            }
            Expr::Filter(filter) => self.filter(filter)?,
            Expr::Test(test) => self.test(test)?,
            Expr::Call(call) => self.function(call)?,
            Expr::Slice(slice) => {
                let mut bound =
                    |bound: &Option<Expr<'s>>| bound.as_ref().map(|bound| self.through(OPERAND, bound)).transpose();
                let (start, stop, step) = (bound(&slice.start)?, bound(&slice.stop)?, bound(&slice.step)?);
                let expr = self.through(SLICED, &slice.expr)?;
                self.result(Expr::Slice(self.node(ast::Slice { expr, start, stop, step })))
            }
            Expr::List(list) => {
                self.all_passed(&list.items).map(|items| self.result(Expr::List(self.node(ast::List { items }))))?
            }
            Expr::Tuple(tuple) => {
                self.all_passed(&tuple.items).map(|items| self.result(Expr::Tuple(self.node(ast::Tuple { items }))))?
            }
            Expr::Map(map) => {
                let keys = map.keys.iter().map(|key| self.through(OPERAND, key)).collect::<Result<_, _>>()?;
                let values = self.all_passed(&map.values)?;
                self.result(Expr::Map(self.node(ast::Map { keys, values })))
            }
        })
    }

    fn binary<'s>(&mut self, binary: &ast::BinOp<'s>) -> Result<Expr<'s>, Fault> {
        let op = binary.op;
        self.may_multiply |= matches!(op, BinOpKind::Mul);
        let mut side = |expr| match op {
            BinOpKind::ScAnd | BinOpKind::ScOr => self.passed(expr),
            BinOpKind::Concat => self.through(TEXT, expr),
            _ => self.through(OPERAND, expr),
        };
        let (left, mut right) = (side(&binary.left)?, side(&binary.right)?);
        if matches!(op, BinOpKind::In) {
            right = self.call(OPTIONAL, vec![right]);
        }
        let computed = Expr::BinOp(self.node(ast::BinOp { op, left, right }));
        Ok(if matches!(op, BinOpKind::Add | BinOpKind::Mul) { self.result(computed) } else { computed })
    }

    fn filter<'s>(&mut self, filter: &Spanned<ast::Filter<'s>>) -> Result<Expr<'s>, Fault> {
        let name = filter.name;
        let (Some(takes), Some(input)) = (filters::takes(name), &filter.expr) else {
            return refuse(filter.span(), filters::unknown(name));
        };
        self.may_multiply |= !matches!(takes, Takes::Anything | Takes::Glance | Takes::Text);
        let (input, arguments) = match takes {
            Takes::Anything => (self.passed(input)?, RESULT),
            Takes::Glance => (self.through(OPTIONAL, input)?, RESULT),
            Takes::Output => (self.through(RESULT, input)?, OPERAND),
            Takes::Text => (self.through(TEXT, input)?, ARGUMENT),
            Takes::Texts => (self.through(TEXT, input)?, OPERAND),
            Takes::Operand => (self.through(OPERAND, input)?, ARGUMENT),
            Takes::Items => (self.through(ITEMS, input)?, ARGUMENT),
        };
        if let ("map", Some(CallArg::Pos(Expr::Const(applied)))) = (name, filter.args.first())
            && let Some(applied) = applied.value.as_str().filter(|applied| filters::takes(applied).is_none())
        {
            return refuse(filter.span(), filters::unknown(applied));
        }
        let args = self.arguments(&filter.args, arguments)?;
        let computed = Expr::Filter(self.node(ast::Filter { name, expr: Some(input), args }));
        Ok(if matches!(takes, Takes::Anything | Takes::Glance) { computed } else { self.result(computed) })
    }

    fn test<'s>(&mut self, test: &Spanned<ast::Test<'s>>) -> Result<Expr<'s>, Fault> {
        let name = test.name;
        if !is_test(name) {
            return refuse(test.span(), format!("there is no test `{name}`"));
        }
        let expr =
            if KIND_TESTS.contains(&name) { self.passed(&test.expr)? } else { self.through(OPERAND, &test.expr)? };
        let args = self.arguments(&test.args, OPERAND)?;
        Ok(Expr::Test(self.node(ast::Test { name, expr, args })))
    }

    fn function<'s>(&mut self, call: &Spanned<ast::Call<'s>>) -> Result<Expr<'s>, Fault> {
        self.may_multiply = true;
        let expr = match &call.expr {
            Expr::Var(name) if ["range", "dict"].contains(&name.id) => self.passed(&call.expr)?,
            Expr::GetAttr(method) if method.name == "cycle" => {
                let of = self.passed(&method.expr)?;
                Expr::GetAttr(self.node(ast::GetAttr { expr: of, name: method.name }))
            }
            Expr::GetAttr(method) => return refuse(call.span(), no_method(method.name)),
            _ => return refuse(call.span(), "the only functions are `range` and `dict`"),
        };
        let args = self.arguments(&call.args, OPERAND)?;
        Ok(self.result(Expr::Call(self.node(ast::Call { expr, args }))))
    }

    fn arguments<'s>(&mut self, arguments: &[CallArg<'s>], guard: &'static str) -> Result<Vec<CallArg<'s>>, Fault> {
        let rewrite = |argument: &CallArg<'s>| match argument {
            CallArg::Pos(value) => self.through(guard, value).map(CallArg::Pos),
            CallArg::Kwarg(name, value) => self.through(guard, value).map(|value| CallArg::Kwarg(name, value)),
            CallArg::PosSplat(list) | CallArg::KwargSplat(list) => refuse(list.span(), "write each argument out"),
        };
        arguments.iter().map(rewrite).collect()
    }

    fn all_passed<'s>(&mut self, items: &[Expr<'s>]) -> Result<Vec<Expr<'s>>, Fault> {
        self.operations += items.len();
        items.iter().map(|item| self.passed(item)).collect()
    }

    fn through<'s>(&mut self, function: &'static str, expr: &Expr<'s>) -> Result<Expr<'s>, Fault> {
        self.operations += 1;
        self.passed(expr).map(|expr| self.call(function, vec![expr]))
    }

    fn result<'s>(&self, computed: Expr<'s>) -> Expr<'s> {
        self.call(RESULT, vec![computed])
    }

    fn call<'s>(&self, function: &'static str, arguments: Vec<Expr<'s>>) -> Expr<'s> {
        let expr = Expr::Var(self.node(ast::Var { id: function }));
        Expr::Call(self.node(ast::Call { expr, args: arguments.into_iter().map(CallArg::Pos).collect() }))
    }

    fn constant<'s>(&self, value: Value) -> Expr<'s> {
        Expr::Const(self.node(ast::Const { value }))
    }

    fn emit<'s>(&self, expr: Expr<'s>) -> Stmt<'s> {
        Stmt::EmitExpr(self.node(ast::EmitExpr { expr }))
    }

    fn node<T>(&self, node: T) -> Spanned<T> {
        Spanned::new(node, self.span)
    }
}
