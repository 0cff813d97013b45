//! Sends steps to workers.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;
use thresher_base::Error;
use thresher_common::plan::{Plan, StepExec};
use thresher_sql::external;

use super::recursion::Encoded;

/// No protobuf message starts with a byte below 8, so these tell our operators from Ballista's.
const STEP: u8 = 0;
const RECURSION: u8 = 1;

#[derive(Debug, Default)]
pub struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        if let [RECURSION, encoded @ ..] = bytes {
            return Encoded::decode(encoded)
                .map_err(Error::internal)
                .map_err(external)?
                .into_plan(inputs, context, self);
        }
        let [STEP, json @ ..] = bytes else { return self.0.try_decode(bytes, inputs, context, converter) };
        let input = inputs.first().ok_or_else(|| internal_datafusion_err!("a step has one input"))?;
        Ok(StepExec::described(
            Arc::new(serde_json::from_slice(json).map_err(Error::internal).map_err(external)?),
            input.clone(),
        ))
    }

    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(encoded) = Encoded::of(&plan, self)? {
            bytes.push(RECURSION);
            return encoded.encode(bytes).map_err(Error::internal).map_err(external);
        }
        let Some(step) = plan.downcast_ref::<StepExec>() else { return self.0.try_encode(plan, bytes, converter) };
        bytes.push(STEP);
        serde_json::to_writer(bytes, &step.description).map_err(Error::internal).map_err(external)
    }
}
