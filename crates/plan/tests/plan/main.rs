//! Loading plans, and matching requests against them.

mod loading;
mod rig;
mod routing;
mod selecting;
