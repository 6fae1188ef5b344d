//! Loading plans, and matching requests against them.

mod headers;
mod loading;
mod rig;
mod routing;
mod selecting;
