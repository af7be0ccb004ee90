//! Proofs of access to what belongs to no single org.

use std::marker::PhantomData;

use super::access::Caller;
use crate::model::{
    error::{Code, Result},
    org::key::Scope,
};

pub trait Duty: 'static {
    /// Any one of them will do.
    const SCOPES: &'static [Scope];
}

pub enum Everything {}
impl Duty for Everything {
    const SCOPES: &'static [Scope] = &[Scope::Admin];
}

/// Seeing all orgs' hooks and figures, and the audit trail.
pub enum Oversee {}
impl Duty for Oversee {
    const SCOPES: &'static [Scope] = &[Scope::Inspect];
}

/// Changing orgs, and their keys.
pub enum ManageOrgs {}
impl Duty for ManageOrgs {
    const SCOPES: &'static [Scope] = &[Scope::Orgs];
}

pub enum ViewOrgs {}
impl Duty for ViewOrgs {
    const SCOPES: &'static [Scope] = &[Scope::Orgs, Scope::Inspect];
}

pub enum ManageTypes {}
impl Duty for ManageTypes {
    const SCOPES: &'static [Scope] = &[Scope::Types];
}

pub enum ViewTypes {}
impl Duty for ViewTypes {
    const SCOPES: &'static [Scope] = &[Scope::Types, Scope::Inspect];
}

/// Proof that the caller is limited to no org, and holds a scope for this duty.
pub struct Staff<D> {
    pub caller: Caller,
    duty: PhantomData<fn() -> D>,
}

pub type Admin = Staff<Everything>;

impl Caller {
    pub fn is_staff<D: Duty>(&self) -> bool {
        self.own_org().is_none() && D::SCOPES.iter().any(|scope| self.has(*scope))
    }

    pub fn staff<D: Duty>(&self) -> Result<Staff<D>> {
        if self.is_staff::<D>() {
            return Ok(Staff { caller: self.clone(), duty: PhantomData });
        }
        let scopes: Vec<_> = D::SCOPES.iter().map(|scope| format!("`{scope}`")).collect();
        let message = match self.own_org() {
            Some(_) => "this needs the admin token".into(),
            None => format!("this needs the admin token, or a key with the {} scope", scopes.join(" or ")),
        };
        Err(Code::Forbidden.with_message(message))
    }

    pub fn admin(&self) -> Result<Admin> {
        self.staff()
    }
}
